package ledger

import (
	"sort"

	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const insertPastTerms = `INSERT INTO past_terms (account, key_id, version, since_us, terms, repriced_under, legacy)
	VALUES ($1, $2, $3, $4, $5, $6, FALSE)`

// edition says since when a version of an account, or of the policy, was in force.
type edition struct {
	version, sinceUS int64
	// legacy is true if it was written by a release that recorded no versions with usage.
	legacy bool
}

// editions are in order of version.
type editions []edition

// before gives the version in force just before a time, or the first if there was none yet.
func (e editions) before(atUS int64) int64 {
	return e.latest(func(each edition) bool { return each.sinceUS < atUS })
}

// legacyBefore is before, as of the upgrade at the latest.
func (e editions) legacyBefore(atUS int64) int64 {
	return e.latest(func(each edition) bool { return each.legacy && each.sinceUS < atUS })
}

func (e editions) latest(fits func(edition) bool) int64 {
	for i := len(e) - 1; i >= 0; i-- {
		if i == 0 || fits(e[i]) {
			return e[i].version
		}
	}
	return 0
}

// timeline is each state that an account and its keys have had.
type timeline struct {
	tx *store.Tx
	// states are in order of key, and then of version. The account's come first, and have editions.
	states   []pastState
	editions editions
}

type pastState struct {
	key           int64
	version       int64
	repricedUnder int64
	encoded       []byte
}

// timelines reads the timeline of each of some accounts.
func (t *txn) timelines(ids []string) []timeline {
	found := make([]timeline, len(ids))
	t.tx.QueryMany(`SELECT key_id, version, since_us, legacy, repriced_under, terms FROM past_terms WHERE account = $1
		ORDER BY key_id <> 0, key_id, version`, eachOf(ids), func(i int, row store.Row) {
		var state pastState
		var e edition
		row.Scan(&state.key, &state.version, &e.sinceUS, &e.legacy, &state.repricedUnder, &state.encoded)
		one := &found[i]
		if one.tx, one.states, e.version = t.tx, append(one.states, state), state.version; state.key == 0 {
			one.editions = append(one.editions, e)
		}
	})
	return found
}

// account gives a version of the account. It is nil if the ledger has only the
// account's usage, as can happen after a restore.
func (t *timeline) account(version int64) *edgev1.Account {
	return decodeAt[edgev1.Account](t.tx, t.states[:len(t.editions)], version)
}

// key gives a key as of a version of its account, or as it was created if that was later.
func (t *timeline) key(id uint64, version int64) *edgev1.Key {
	keys := t.states[len(t.editions):]
	from := sort.Search(len(keys), func(i int) bool { return keys[i].key >= int64(id) })
	to := sort.Search(len(keys), func(i int) bool { return keys[i].key > int64(id) })
	return decodeAt[edgev1.Key](t.tx, keys[from:to], version)
}

func decodeAt[T any, Pointer interface {
	*T
	message
}](tx *store.Tx, states []pastState, version int64) *T {
	if len(states) == 0 {
		return nil
	}
	later := sort.Search(len(states), func(i int) bool { return states[i].version > version })
	decoded := new(T)
	tx.Fail(Pointer(decoded).UnmarshalVT(states[max(later-1, 0)].encoded))
	return decoded
}

// repricing gives the versions of the latest reprice between two times, or zero.
func (t *timeline) repricing(fromUS, untilUS int64) (latest versions) {
	for i, e := range t.editions {
		if under := t.states[i].repricedUnder; under != 0 && fromUS <= e.sinceUS && e.sinceUS < untilUS {
			latest = versions{e.version, under}
		}
	}
	return latest
}

// pastPolicy loads an earlier policy, once for each txn.
func (t *txn) pastPolicy(version int64) *Policy {
	if version == t.policy.Version {
		return t.policy
	}
	past, added := t.pastPolicies.at(version)
	if added {
		*past = *decodePolicy(t.tx, version)
		past.names = t.policy.names
	}
	return past
}

// lastPolicyWith goes back from a version of the policy, as far as a time, until
// one has a quota. So what was used of a quota is priced even after it has left.
func (t *txn) lastPolicyWith(quota uint64, version, sinceUS int64) *Policy {
	policy := t.pastPolicy(version)
	for policy.quota(quota) == nil && policy.Version > 1 && policy.publishedUS >= sinceUS && t.tx.Err() == nil {
		policy = t.pastPolicy(policy.Version - 1)
	}
	return policy
}
