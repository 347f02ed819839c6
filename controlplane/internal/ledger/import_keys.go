package ledger

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/allotproxy/allot/internal/owner"
	"github.com/allotproxy/allot/shared/render"
)

// maxImportedPrefixBytes is short because only the caller knows how long the key is.
const maxImportedPrefixBytes = 12

// KeyRecord is a key as it moves in or out.
type KeyRecord struct {
	Row  int
	Hash []byte
	// ID is set only for a key that has been rotated, whose hash no longer gives it.
	ID uint64
	// Prefix is taken for a new key, and never exported.
	Prefix string
	KeyEdit
	Revoked bool
	// Used is this key's part of the account's usage.
	Used Figures
}

// loadKeys reads every key and secret whose id a record has or leads to.
func (in *importer) loadKeys(records []Record) {
	var ids []uint64
	for _, record := range records {
		for _, key := range record.Keys {
			if ids = append(ids, KeyID(key.Hash)); key.ID != 0 {
				ids = append(ids, key.ID)
			}
		}
	}
	slices.Sort(ids)
	in.storedSecrets = in.secrets(ids)
	for _, secret := range in.storedSecrets {
		ids = append(ids, secret.key)
	}
	slices.Sort(ids)
	in.storedKeys = in.keys(slices.Compact(ids))
}

// keyID gives the id of the key that a record is about.
func (in *importer) keyID(record KeyRecord) uint64 {
	own := KeyID(record.Hash)
	return cmp.Or(record.ID, in.storedSecrets[own].key, own)
}

// claimKey notes the row that has a key's id and its secret's, which no other may.
func (in *importer) claimKey(rows map[uint64]int, record KeyRecord) error {
	ids := [...]uint64{in.keyID(record), KeyID(record.Hash)}
	for _, id := range ids {
		if first, twice := rows[id]; twice {
			return fmt.Errorf("the key is also in row %d", first)
		}
	}
	rows[ids[0]], rows[ids[1]] = record.Row, record.Row
	return nil
}

// checkSecret keeps ids unique. It lets a record name a key by an earlier
// secret, so that an old file neither fails nor brings that secret back.
func (in *importer) checkSecret(account string, record KeyRecord) error {
	id, own := in.keyID(record), KeyID(record.Hash)
	old, exists := in.storedKeys[id]
	kept, isKept := in.storedSecrets[own]
	_, ownIsKey := in.storedKeys[own]
	_, idIsSecret := in.storedSecrets[id]
	switch {
	case !owner.ID(own).IsKey():
		return fmt.Errorf("%x is no key's SHA-256: it starts with too many zeros", record.Hash)
	case !owner.ID(id).IsKey():
		return fmt.Errorf("%s is no key's id", render.KeyID(id))
	case isKept && (kept.key != id || !bytes.Equal(kept.hash, record.Hash)), own != id && ownIsKey:
		return fmt.Errorf("the secret's id already belongs to %s", render.KeyID(cmp.Or(kept.key, own)))
	case !exists && idIsSecret:
		return fmt.Errorf("the id %s already belongs to a secret of %s", render.KeyID(id), render.KeyID(in.storedSecrets[id].key))
	case !exists:
		return nil
	case old.Account != account, own == id && !old.rotated() && !bytes.Equal(old.Hash, record.Hash):
		return fmt.Errorf("%s already belongs to account %q", render.KeyID(id), old.Account)
	case own != id && !isKept:
		return fmt.Errorf("%s has another secret here, and an import never changes one: leave the key out, or rotate it", render.KeyID(id))
	}
	return nil
}

func checkPrefix(record KeyRecord) error {
	if record.Prefix == "" {
		return nil
	}
	if hash := sha256.Sum256([]byte(record.Prefix)); bytes.Equal(hash[:], record.Hash) {
		return errors.New("the key's prefix is the whole key")
	}
	return checkText("the key's prefix", record.Prefix, maxImportedPrefixBytes)
}

func (in *importer) planKey(a *importedAccount, record KeyRecord) error {
	if err := cmp.Or(in.checkSecret(a.record.ID, record), checkPrefix(record)); err != nil {
		return err
	}
	key := in.newKey(a.record.ID, record.Hash)
	key.Id, key.Prefix = in.keyID(record), record.Prefix
	var before facts
	old, exists := in.storedKeys[key.Id]
	if exists {
		key, before = old.clone(), in.policy.keyFacts(old)
		if slices.Equal(record.Routes, in.policy.exportedRoutes(old)) {
			record.Routes = nil // The key keeps those that its export left out.
		}
	}
	if record.Revoked {
		key.RevokedUS = cmp.Or(key.RevokedUS, in.nowUS)
	}
	if err := in.policy.editKey(&key, record.KeyEdit); err != nil {
		return err
	}
	if err := in.checkProxies(old, key); err != nil {
		return err
	}
	after := in.policy.keyFacts(key)
	switch {
	case !exists:
		in.KeysCreated++
		a.keys = append(a.keys, key)
	case maps.Equal(before, after):
		return nil
	default:
		a.keys[slices.IndexFunc(a.keys, func(k Key) bool { return k.Id == key.Id })] = key
	}
	a.changedKeys = append(a.changedKeys, key)
	a.changes = append(a.changes, describe(before, after, render.KeyID(key.Id)))
	return nil
}

// checkProxies refuses a working key that connected proxies would turn away. old has no Key for a new one.
func (in *importer) checkProxies(old, key Key) error {
	switch {
	case key.RevokedUS != 0:
		return nil
	case old.Key == nil && key.rotated():
		return in.connected().refuse("a rotated key")
	}
	return checkRestrictions(old.Key, key.Key, in.connected)
}
