package bootstrap

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Cluster is the replicas of one service that Envoy calls.
type Cluster struct {
	Sockets []Socket
	// Authority is the Host to ask for. It is set by a URL that has a host name.
	Authority string
	TLS       bool
	// CAFile holds the authorities that TLS trusts.
	CAFile string
	// GRPC has Envoy speak nothing but HTTP/2 to the upstream.
	GRPC bool
}

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// systemCAFiles are those of Debian and Alpine, Red Hat, SUSE, and macOS.
var systemCAFiles = []string{
	"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem",
}

// ParseCluster reads addresses, each a URL or HOST:PORT. With https and no
// caFile, it trusts this machine's authorities.
func ParseCluster(addresses []string, caFile string) (Cluster, error) {
	var cluster Cluster
	for i, address := range addresses {
		replica, err := parseReplica(address)
		if err != nil {
			return Cluster{}, err
		}
		if i > 0 && replica.TLS != cluster.TLS {
			return Cluster{}, errors.New("either every address is https or none is")
		}
		cluster.Sockets = append(cluster.Sockets, replica.Sockets...)
		cluster.Authority, cluster.TLS = cmp.Or(cluster.Authority, replica.Authority), replica.TLS
	}
	var err error
	switch {
	case cluster.TLS:
		cluster.CAFile, err = findCAFile(caFile)
	case caFile != "":
		err = errors.New("a CA file is given, but the address does not begin with https://")
	}
	return cluster, err
}

// parseReplica does not repeat a whole address in its errors, since one may hold a password.
func parseReplica(address string) (Cluster, error) {
	isURL := strings.Contains(address, "://")
	if !isURL {
		address = "http://" + address
	}
	parsed, err := url.Parse(address)
	switch {
	case err != nil, !isURL && parsed.Port() == "":
		return Cluster{}, errors.New("write a URL such as https://api.example.com, or HOST:PORT")
	case defaultPorts[parsed.Scheme] == "":
		return Cluster{}, fmt.Errorf("the scheme is http or https, not %q", parsed.Scheme)
	case parsed.User != nil:
		return Cluster{}, errors.New("leave out the user and password: Envoy would not send them")
	case parsed.Path != "" && parsed.Path != "/", parsed.RawQuery != "", parsed.Fragment != "":
		return Cluster{}, errors.New("leave out the path and query: requests keep their own")
	}
	socket, err := parseSocket(parsed.Hostname(), cmp.Or(parsed.Port(), defaultPorts[parsed.Scheme]))
	if err != nil {
		return Cluster{}, err
	}
	if socket.Port == 0 {
		return Cluster{}, errors.New("port 0 cannot be called")
	}
	replica := Cluster{Sockets: []Socket{socket}, TLS: parsed.Scheme == "https"}
	if isURL && socket.IsName() {
		replica.Authority = strings.TrimSuffix(socket.String(), ":"+defaultPorts[parsed.Scheme])
	}
	return replica, nil
}

func findCAFile(given string) (string, error) {
	if given == "" {
		for _, path := range systemCAFiles {
			if _, err := os.Stat(path); err == nil {
				return path, nil
			}
		}
		return "", errors.New("this machine has no CA file in the usual places: name one")
	}
	text, err := os.ReadFile(given)
	if err != nil {
		return "", err
	}
	if !x509.NewCertPool().AppendCertsFromPEM(text) {
		return "", fmt.Errorf("%s holds no PEM certificate", given)
	}
	return filepath.Abs(given)
}

// FirstName is the first host that is a name, or nothing if all are IP addresses.
func (c Cluster) FirstName() string {
	if at := slices.IndexFunc(c.Sockets, Socket.IsName); at >= 0 {
		return c.Sockets[at].Host
	}
	return ""
}

// MayLackHTTP2 reports whether the cluster could be a load balancer that speaks only
// HTTP/1.1: one address on another machine, without TLS to agree on a protocol.
func (c Cluster) MayLackHTTP2() bool {
	return !c.TLS && len(c.Sockets) == 1 && !c.Sockets[0].isLoopback()
}
