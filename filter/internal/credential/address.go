package credential

import (
	"encoding/binary"
	"net/netip"

	"github.com/allotproxy/allot/filter/internal/table"
)

// Network names the client for per-IP limits: an IPv4 address, however it is
// spelt, or an IPv6 /64, since one subscriber has a whole one. Clients without
// an IP address count as one.
func Network(address string) table.ID {
	parsed, err := netip.ParseAddrPort(address)
	ip := parsed.Addr()
	if err != nil {
		ip, _ = netip.ParseAddr(address)
	}
	octets := ip.As16()
	if ip.Unmap().Is4() {
		return table.ID{binary.BigEndian.Uint64(octets[8:]), 4}
	}
	return table.ID{binary.BigEndian.Uint64(octets[:8]), 6}
}
