package ledger

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/fleet"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// keysFormat is the first format whose proxies enforce a key's expiry and routes,
// tell a secret's id from its key's, and say which keys were used.
const keysFormat = 2

func newestFormat(proxy *edgev1.Proxy) int { return int(max(proxy.GetNewestFormat(), 1)) }

// policyFor gives the latest policy of at most some format. A proxy that is too old for the
// one in force keeps to that, and is lent under it. If there is none, it gives the one in force.
func (t *txn) policyFor(format int) *Policy {
	if int(t.policy.Format) <= format {
		return t.policy
	}
	if cached, ok := t.policy.older.Load(format); ok {
		policy, _ := cached.(*Policy)
		return policy
	}
	found := t.policy
	for version := found.Version - 1; version > 0 && found == t.policy && t.tx.Err() == nil; version-- {
		if past := decodePolicy(t.tx, version); int(past.Format) <= format {
			found = past
		}
	}
	if t.tx.Err() == nil {
		t.policy.older.Store(format, found)
	}
	return found
}

// restricted reports whether a key has terms that a proxy from before keysFormat would ignore.
func restricted(key *edgev1.Key) bool { return key.GetExpiresUs() != 0 || len(key.GetRoutes()) > 0 }

// oldProxies are the names of the connected proxies from before keysFormat.
type oldProxies []string

func (t *txn) oldProxies() (names oldProxies) {
	for _, proxy := range fleet.OlderThan(t.tx, t.nowUS, keysFormat) {
		names = append(names, cmp.Or(proxy.Name, proxy.ID))
	}
	return slices.Compact(names)
}

// refuse rules out a kind of key that these proxies would turn away.
func (names oldProxies) refuse(kind string) error {
	if len(names) == 0 {
		return nil
	}
	return refuse(Conflict, "these proxies are too old for %s, and would refuse its calls: %s. Upgrade their filter first; "+
		"one that has stopped counts until it has been silent for %d seconds", kind, someOf(names), fleet.SilenceUS/secondUS)
}

// checkRestrictions refuses a new expiry or new routes while old proxies are connected. Lifting them is always allowed.
func checkRestrictions(before, after *edgev1.Key, connected func() oldProxies) error {
	switch {
	case after.ExpiresUs != 0 && after.ExpiresUs != before.GetExpiresUs():
		return connected().refuse("a key with an expiry")
	case len(after.Routes) > 0 && !slices.Equal(after.Routes, before.GetRoutes()):
		return connected().refuse("a key with routes")
	}
	return nil
}

// someOf lists names in a message, as many as can be read.
func someOf(names []string) string {
	const most = 10
	var quoted []string
	for _, name := range names[:min(len(names), most)] {
		quoted = append(quoted, strconv.Quote(name))
	}
	if len(names) > most {
		quoted = append(quoted, fmt.Sprintf("and %d more", len(names)-most))
	}
	return strings.Join(quoted, ", ")
}
