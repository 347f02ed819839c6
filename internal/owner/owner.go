// Package owner says whom a counter belongs to. The filter, the edge messages
// and the database all name an owner by its account and its ID.
package owner

// ID tells the owners within one account apart. Any value but the two constants is a key's id.
type ID uint64

const (
	// Account is the account as a whole.
	Account ID = 0
	// Keyless is the account's callers who have no key, because a claim or a trusted
	// header names them. They share one allowance of a limit that counts per key.
	Keyless ID = 1
)

// OfCaller gives the owner of a caller's per-key counters. A caller without a key has the key id 0.
func OfCaller(key uint64) ID {
	if key == 0 {
		return Keyless
	}
	return ID(key)
}

// IsKey reports whether the owner is a key.
func (id ID) IsKey() bool { return id > Keyless }

// Key gives the key's id, or 0 for any other owner.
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
}
