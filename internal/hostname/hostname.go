// Package hostname gives one form to all the spellings of a host.
package hostname

import "strings"

const maxBytes = 253

// Normalise takes a Host header, and gives the host in lower case, without a port or a final dot.
// It reports false for anything that servers may read in different ways, such as user@host.
func Normalise(authority string) (host string, ok bool) {
	host, allowed := authority, "abcdefghijklmnopqrstuvwxyz0123456789.-_"
	if colon := strings.LastIndexByte(host, ':'); colon >= 0 && strings.Trim(host[colon+1:], "0123456789") == "" {
		host = host[:colon]
	}
	var name string
	if len(host) > 2 && host[0] == '[' && host[len(host)-1] == ']' {
		name, allowed = host[1:len(host)-1], "abcdef0123456789:."
	} else {
		host = strings.TrimSuffix(host, ".")
		name = host
	}
	for i := range len(name) {
		b := name[i]
		if 'A' <= b && b <= 'Z' {
			b += 'a' - 'A'
		}
		if strings.IndexByte(allowed, b) < 0 || b == '.' && (i == 0 || i == len(name)-1 || name[i-1] == '.') {
			return "", false
		}
	}
	return strings.ToLower(host), name != "" && len(name) <= maxBytes
}

// Of normalises the host among a request's headers.
func Of(headers [][2]string) (host string, ok bool) {
	for i := range headers {
		if headers[i][0] == ":authority" {
			return Normalise(headers[i][1])
		}
	}
	return "", false
}

// Matches reports whether a normalised host is a pattern's, which may start with "*." for any hosts below a domain.
func Matches(pattern, host string) bool {
	if domain, isWildcard := strings.CutPrefix(pattern, "*"); isWildcard {
		return strings.HasSuffix(host, domain)
	}
	return host == pattern
}
