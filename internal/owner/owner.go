// Package owner says whom a counter belongs to. The filter, the edge messages
// and the database all name an owner by its account and its ID.
package owner

import (
	"crypto/sha256"
	"encoding/binary"
)

// ID tells the owners within one account apart. Any value but the constants is a hash: a key's id, or a value's.
type ID uint64

const (
	// Account is the account as a whole.
	Account ID = 0
	// Keyless is the account's callers who have no key, because a claim or a trusted
	// header names them. They share one allowance of a limit that counts per key.
	Keyless ID = 1
	// Global is the whole API. Its account is GlobalAccount.
	Global ID = 2
)

const (
	// GlobalAccount has a control character, which no real account's id can have.
	GlobalAccount = "\x01global"
	// GlobalVersion is that account's version for ever, since only the policy sets its terms.
	GlobalVersion = 1
	// MaxValueBytes bounds a value of a limit that counts by value.
	MaxValueBytes = 128
)

// OfCaller gives the owner of a caller's per-key counters. A caller without a key has the key id 0.
func OfCaller(key uint64) ID {
	if key == 0 {
		return Keyless
	}
	return ID(key)
}

// OfValue gives the owner of one value's counter. Callers choose
// values, so the hash is one with which they cannot aim at another's.
func OfValue(limit uint64, value string) ID {
	var space [8 + MaxValueBytes]byte
	sum := sha256.Sum256(append(binary.BigEndian.AppendUint64(space[:0], limit), value...))
	return ID(binary.BigEndian.Uint64(sum[:]))
}

// IsKey reports whether an owner that is not a value is a key.
func (id ID) IsKey() bool { return id > Global }

// Key gives the key's id, or 0 for the account and its callers without a key.
func (id ID) Key() uint64 { return uint64(id.Carrier()) }

// Carrier is the owner whose entry, batches and rows carry this owner's counters.
// Those of Keyless go with the account's, where released filters and databases have them.
func (id ID) Carrier() ID {
	if id == Keyless {
		return Account
	}
	return id
}

// Owner names an owner among all accounts.
type Owner struct {
	Account string
	ID      ID
	IsValue bool
}
