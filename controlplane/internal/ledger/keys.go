package ledger

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/render"
)

const (
	secretPrefix = "ak_"
	secretBytes  = 20

	maxLabels          = 16
	maxLabelNameBytes  = 64
	maxLabelValueBytes = 256
)

// Key describes an API key. The key itself is never stored.
type Key struct {
	*edgev1.Key
	Account string
	// Hash is the SHA-256 of the key.
	Hash      []byte
	CreatedUS int64
	// RevokedUS is zero while the key works.
	RevokedUS int64
}

// KeyEdit changes the fields that it sets.
type KeyEdit struct {
	Internal    *bool
	Set         Overrides
	Unset       []string
	SetLabels   map[string]string
	UnsetLabels []string
}

// KeyID gives the id of the key with a hash. It is the hash's first bytes, so
// that a proxy finds a key's entry with one hashing.
func KeyID(hash []byte) uint64 { return binary.BigEndian.Uint64(hash) }

// CreateKey makes a key. The secret that it returns cannot be had again.
func (l *Ledger) CreateKey(ctx context.Context, actor, account string, edit KeyEdit) (key Key, secret string, err error) {
	random := make([]byte, secretBytes)
	if _, err := io.ReadFull(l.random, random); err != nil {
		return Key{}, "", fmt.Errorf("make a key: %w", err)
	}
	secret = secretPrefix + hex.EncodeToString(random)
	hash := sha256.Sum256([]byte(secret))
	err = l.write(ctx, []string{account}, func(t *txn) error {
		owner, err := t.account(account)
		if err != nil {
			return err
		}
		key = t.newKey(account, hash[:])
		if len(t.keys([]uint64{key.Id})) > 0 {
			return refuse(Exists, "another key has the new key's id; try again")
		}
		if err := t.policy.editKey(&key, edit); err != nil {
			return err
		}
		t.saveKeys(keyVersion{key, owner.Version})
		t.audit(actor, "key.create", account, describe(nil, t.policy.keyFacts(key), render.KeyID(key.Id)))
		t.publish(&edgev1.Change{CredentialsAdded: true})
		return nil
	})
	if err != nil {
		return Key{}, "", err
	}
	return key, secret, nil
}

// UpdateKey changes a key that has not been revoked.
func (l *Ledger) UpdateKey(ctx context.Context, actor string, id uint64, edit KeyEdit) (Key, error) {
	return l.changeKey(ctx, actor, "key.update", id, func(t *txn, key *Key) error {
		if key.RevokedUS != 0 {
			return refuse(Conflict, "%s is revoked", render.KeyID(id))
		}
		return t.policy.editKey(key, edit)
	})
}

// RevokeKey ends a key for good. Repeating it is harmless.
func (l *Ledger) RevokeKey(ctx context.Context, actor string, id uint64) (Key, error) {
	return l.changeKey(ctx, actor, "key.revoke", id, func(t *txn, key *Key) error {
		key.RevokedUS = cmp.Or(key.RevokedUS, t.nowUS)
		return nil
	})
}

func (l *Ledger) changeKey(ctx context.Context, actor, action string, id uint64, change func(*txn, *Key) error) (Key, error) {
	// A key never moves, so its account can be found before it is locked.
	key, err := l.Key(ctx, id)
	if err != nil {
		return Key{}, err
	}
	err = l.write(ctx, []string{key.Account}, func(t *txn) error {
		account, err := t.account(key.Account)
		if err != nil {
			return err
		}
		if key, err = t.keyOf(account.Id, id); err != nil {
			return err
		}
		before := t.policy.keyFacts(key)
		if err := change(t, &key); err != nil {
			return err
		}
		after := t.policy.keyFacts(key)
		if maps.Equal(before, after) {
			return nil
		}
		t.audit(actor, action, account.Id, describe(before, after, render.KeyID(id)))
		var revoked uint64
		if key.RevokedUS != 0 {
			revoked = id
		}
		t.revise(account, revoked)
		t.saveKeys(keyVersion{key, account.Version})
		t.remeasure(account)
		return nil
	})
	return key, err
}

func (t *txn) newKey(account string, hash []byte) Key {
	return Key{Key: &edgev1.Key{Id: KeyID(hash)}, Account: account, Hash: hash, CreatedUS: t.nowUS}
}

func (p *Policy) editKey(key *Key, edit KeyEdit) (err error) {
	if edit.Internal != nil {
		key.Internal = *edit.Internal
	}
	if key.Overrides, err = p.editOverrides(key.Overrides, edit.Set, edit.Unset); err != nil {
		return err
	}
	labels := key.LabelMap()
	for _, name := range edit.UnsetLabels {
		delete(labels, name)
	}
	maps.Copy(labels, edit.SetLabels)
	if len(labels) > maxLabels {
		return refuse(Invalid, "the key would have %d labels, and the most is %d", len(labels), maxLabels)
	}
	key.Labels = nil
	for _, name := range slices.Sorted(maps.Keys(labels)) {
		if err := requireText("a label's name", name, maxLabelNameBytes); err != nil {
			return err
		}
		if err := checkText(fmt.Sprintf("label %q", name), labels[name], maxLabelValueBytes); err != nil {
			return err
		}
		key.Labels = append(key.Labels, &edgev1.Label{Name: name, Value: labels[name]})
	}
	return nil
}

// LabelMap gives the key's labels by name.
func (k Key) LabelMap() map[string]string {
	labels := make(map[string]string, len(k.Labels))
	for _, label := range k.Labels {
		labels[label.Name] = label.Value
	}
	return labels
}

// keyVersion is a key as of a version of its account.
type keyVersion struct {
	Key
	version int64
}

func (t *txn) saveKeys(keys ...keyVersion) {
	rows, past := make([]store.Args, len(keys)), make([]store.Args, len(keys))
	for i, key := range keys {
		encoded := encode(t.tx, key.Key.Key)
		rows[i] = store.Args{key.Id, key.Hash, key.Account, key.CreatedUS, key.RevokedUS, encoded}
		past[i] = store.Args{key.Account, key.Id, key.version, t.nowUS, encoded, 0}
	}
	t.tx.ExecMany(`INSERT INTO keys (id, hash, account, created_us, revoked_us, terms) VALUES ($1, $2, $3, $4, $5, $6)
		ON CONFLICT (id) DO UPDATE SET revoked_us = excluded.revoked_us, terms = excluded.terms`, rows)
	t.tx.ExecMany(insertPastTerms, past)
}

const selectKeys = "SELECT hash, account, created_us, revoked_us, terms FROM keys"

func (t *txn) scanKey(row store.Row) Key {
	key := Key{Key: &edgev1.Key{}}
	var encoded []byte
	row.Scan(&key.Hash, &key.Account, &key.CreatedUS, &key.RevokedUS, &encoded)
	decode(t.tx, encoded, key)
	return key
}

// keys finds those of some ids that exist.
func (t *txn) keys(ids []uint64) map[uint64]Key {
	found := make(map[uint64]Key, len(ids))
	t.tx.QueryMany(selectKeys+" WHERE id = $1", eachOf(ids), func(i int, row store.Row) { found[ids[i]] = t.scanKey(row) })
	return found
}

func (t *txn) keyOf(account string, id uint64) (Key, error) {
	key, found := t.keys([]uint64{id})[id]
	if !found || key.Account != account {
		return Key{}, refuse(NotFound, "account %q has no key %s", account, render.KeyID(id))
	}
	return key, nil
}

// keysOf reads an account's keys, oldest first.
func (t *txn) keysOf(account string) (keys []Key) {
	t.tx.Query(selectKeys+" WHERE account = $1 ORDER BY created_us, id", store.Args{account}, func(row store.Row) {
		keys = append(keys, t.scanKey(row))
	})
	return keys
}

// Key reads one key.
func (l *Ledger) Key(ctx context.Context, id uint64) (key Key, err error) {
	err = l.read(ctx, func(t *txn) error {
		var found bool
		if key, found = t.keys([]uint64{id})[id]; !found {
			return refuse(NotFound, "there is no key %s", render.KeyID(id))
		}
		return nil
	})
	return key, err
}

// Keys reads an account's keys, revoked ones included, oldest first.
func (l *Ledger) Keys(ctx context.Context, account string) (keys []Key, err error) {
	err = l.read(ctx, func(t *txn) error {
		if _, err := t.account(account); err != nil {
			return err
		}
		keys = t.keysOf(account)
		return nil
	})
	return keys, err
}
