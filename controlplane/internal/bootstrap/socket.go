package bootstrap

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
)

// Socket is an IP address or a host name, and a port.
type Socket struct {
	Host string
	Port uint16
}

// hostName ends in a label that begins with a letter, so that a mistyped IP address is not one.
var hostName = regexp.MustCompile(`^([a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z][a-z0-9_-]{0,62}$`)

// ParseListener reads an address for Envoy to listen on. As for `allot serve`,
// no host is every interface, and port 0 is any free port.
func ParseListener(address string) (Socket, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return Socket{}, fmt.Errorf("%q is not IP:PORT", address)
	}
	switch host {
	case "":
		host = "0.0.0.0"
	case "localhost":
		host = "127.0.0.1"
	}
	socket, err := parseSocket(host, port)
	if err == nil && socket.IsName() {
		err = errors.New("a listener takes an IP address, not a host name")
	}
	return socket, err
}

func parseSocket(host, port string) (Socket, error) {
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return Socket{}, fmt.Errorf("%q is not a port", port)
	}
	if ip, err := netip.ParseAddr(host); err == nil && ip.Zone() == "" {
		return Socket{Host: ip.String(), Port: uint16(number)}, nil
	}
	if host = strings.ToLower(host); !hostName.MatchString(host) {
		return Socket{}, fmt.Errorf("%q is neither an IP address nor a host name", host)
	}
	return Socket{Host: host, Port: uint16(number)}, nil
}

// IsName reports whether the host needs DNS.
func (s Socket) IsName() bool { return net.ParseIP(s.Host) == nil }

func (s Socket) isLoopback() bool { return s.Host == "localhost" || net.ParseIP(s.Host).IsLoopback() }

func (s Socket) String() string { return net.JoinHostPort(s.Host, strconv.Itoa(int(s.Port))) }

// receives reports whether a listener would surely get the connections made to an address.
func (s Socket) receives(to Socket) bool {
	if to.Host == "localhost" {
		to.Host = "127.0.0.1"
	}
	everywhere := net.ParseIP(s.Host).IsUnspecified()
	return s.Port != 0 && s.Port == to.Port && (s.Host == to.Host || everywhere && net.ParseIP(to.Host).IsLoopback())
}
