package ledger

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/render"
)

const (
	maxLabels          = 16
	maxLabelNameBytes  = 64
	maxLabelValueBytes = 256
)

// Key describes an API key. The key itself is never stored.
type Key struct {
	*edgev1.Key
	Account string
	// Hash is the SHA-256 of the current secret, and Prefix is how that starts, if it is known.
	Hash      []byte
	Prefix    string
	CreatedUS int64
	// RevokedUS is zero until the key is revoked.
	RevokedUS int64
	KeyStatus
}

// KeyStatus is what people are shown of a key besides its terms. Only exported methods fill it in.
type KeyStatus struct {
	Expired bool
	// LastUsedUS is zero if no use is known.
	LastUsedUS int64
	// GraceEndsUS is zero unless an earlier secret still works.
	GraceEndsUS int64
}

// KeyEdit changes the fields that it sets.
type KeyEdit struct {
	Internal    *bool
	Set         Overrides
	Unset       []string
	SetLabels   map[string]string
	UnsetLabels []string
	// ExpiresUS replaces the key's expiry, and ClearExpiry removes it.
	ExpiresUS   *int64
	ClearExpiry bool
	// Routes, by name, replace those that the key may call. ClearRoutes lets it call all.
	Routes      []string
	ClearRoutes bool
}

// KeyID gives the id of the secret with a hash. It is the hash's first bytes, so that
// a proxy finds its entry with one hashing. A key has the id of its first secret.
func KeyID(hash []byte) uint64 { return binary.BigEndian.Uint64(hash) }

// CreateKey makes a key. The secret that it returns cannot be had again.
func (l *Ledger) CreateKey(ctx context.Context, actor, account string, edit KeyEdit) (key Key, secret string, err error) {
	digits, err := l.randomDigits()
	if err != nil {
		return Key{}, "", err
	}
	err = l.write(ctx, []string{account}, func(t *txn) error {
		owner, err := t.account(account)
		if err != nil {
			return err
		}
		made, prefix, hash, err := t.newSecret(digits)
		if err != nil {
			return err
		}
		key = t.newKey(account, hash)
		key.Prefix, secret = prefix, made
		if err := t.policy.editKey(&key, edit); err != nil {
			return err
		}
		if reached(key.ExpiresUs, t.nowUS) {
			return refuse(Invalid, "the expiry, %s, is in the past", timeText(key.ExpiresUs))
		}
		if err := checkRestrictions(nil, key.Key, t.oldProxies); err != nil {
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

// UpdateKey changes a key that has not been revoked. An expiry in the past stops it at once.
func (l *Ledger) UpdateKey(ctx context.Context, actor string, id uint64, edit KeyEdit) (Key, error) {
	return l.changeKey(ctx, actor, "key.update", id, func(t *txn, key *Key) error {
		if err := key.checkNotRevoked(); err != nil {
			return err
		}
		return t.policy.editKey(key, edit)
	})
}

// RevokeKey ends a key, with all its secrets, for good. Repeating it is harmless.
func (l *Ledger) RevokeKey(ctx context.Context, actor string, id uint64) (Key, error) {
	return l.changeKey(ctx, actor, "key.revoke", id, func(t *txn, key *Key) error {
		key.RevokedUS = cmp.Or(key.RevokedUS, t.nowUS)
		return nil
	})
}

// changeKey saves, audits and announces a change, if it makes a difference.
func (l *Ledger) changeKey(ctx context.Context, actor, action string, id uint64, change func(*txn, *Key) error) (Key, error) {
	return l.writeKey(ctx, id, func(t *txn, account Account, key *Key) error {
		old := key.clone()
		if err := change(t, key); err != nil {
			return err
		}
		before, after := t.policy.keyFacts(old), t.policy.keyFacts(*key)
		if maps.Equal(before, after) {
			return nil
		}
		if err := checkRestrictions(old.Key, key.Key, t.oldProxies); err != nil {
			return err
		}
		t.audit(actor, action, account.Id, describe(before, after, render.KeyID(id)))
		t.reviseKey(account, *key, t.revokedSecrets(*key))
		if restricted(old.Key) && !restricted(key.Key) {
			t.publish(&edgev1.Change{CredentialsAdded: true}) // Old proxies have it cached as unknown.
		}
		if key.ExpiresUs != old.ExpiresUs || !slices.Equal(key.Routes, old.Routes) {
			t.publish(t.restrictions(account, *key))
		}
		return nil
	})
}

// writeKey runs work with a key's account locked, and returns the key as that leaves it.
func (l *Ledger) writeKey(ctx context.Context, id uint64, work func(*txn, Account, *Key) error) (Key, error) {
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
		if err := work(t, account, &key); err != nil {
			return err
		}
		key = t.withStatus(key)[0]
		return nil
	})
	return key, err
}

// reviseKey saves a changed key under a new version of its account, and announces the secrets that have ended.
func (t *txn) reviseKey(account Account, key Key, ended []uint64) {
	var first uint64
	if len(ended) > 0 {
		first, ended = ended[0], ended[1:]
	}
	t.revise(account, first)
	for _, id := range ended {
		t.publish(&edgev1.Change{Account: account.Account, RevokedKey: id})
	}
	t.saveKeys(keyVersion{key, account.Version})
	t.remeasure(account)
}

func (t *txn) newKey(account string, hash []byte) Key {
	return Key{Key: &edgev1.Key{Id: KeyID(hash)}, Account: account, Hash: hash, CreatedUS: t.nowUS}
}

// clone shares the key's lists, which an edit replaces and never changes.
func (k Key) clone() Key {
	k.Key = new(*k.Key)
	return k
}

func (k Key) rotated() bool { return KeyID(k.Hash) != k.Id }

func (k Key) currentSecret() keptSecret { return keptSecret{hash: k.Hash, key: k.Id} }

func (k Key) checkNotRevoked() error {
	if k.RevokedUS != 0 {
		return refuse(Conflict, "%s is revoked", render.KeyID(k.Id))
	}
	return nil
}

func (p *Policy) editRestrictions(key *Key, edit KeyEdit) (err error) {
	switch {
	case edit.ExpiresUS != nil && edit.ClearExpiry:
		return refuse(Invalid, "the expiry is both set and cleared")
	case edit.ExpiresUS != nil && *edit.ExpiresUS <= 0:
		// Zero would mean never.
		return refuse(Invalid, "the expiry, %s, is too far in the past", timeText(*edit.ExpiresUS))
	case edit.ExpiresUS != nil:
		key.ExpiresUs = *edit.ExpiresUS
	case edit.ClearExpiry:
		key.ExpiresUs = 0
	}
	switch {
	case len(edit.Routes) > 0 && edit.ClearRoutes:
		return refuse(Invalid, "the routes are both set and cleared")
	case len(edit.Routes) > 0 || edit.ClearRoutes:
		key.Routes, err = p.routeIDs(edit.Routes, key.Routes)
	}
	return err
}

func (p *Policy) editKey(key *Key, edit KeyEdit) (err error) {
	if edit.Internal != nil {
		key.Internal = *edit.Internal
	}
	if key.Overrides, err = p.editOverrides(key.Overrides, edit.Set, edit.Unset, true); err != nil {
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
	return p.editRestrictions(key, edit)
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
	var secrets []keptSecret
	for i, key := range keys {
		if key.rotated() {
			secrets = append(secrets, key.currentSecret())
		}
		encoded := encode(t.tx, key.Key.Key)
		rows[i] = store.Args{key.Id, key.Hash, key.Prefix, key.Account, key.CreatedUS, key.RevokedUS, encoded}
		past[i] = store.Args{key.Account, key.Id, key.version, t.nowUS, encoded, 0}
	}
	t.tx.ExecMany(`INSERT INTO keys (id, hash, prefix, account, created_us, revoked_us, terms) VALUES ($1, $2, $3, $4, $5, $6, $7)
		ON CONFLICT (id) DO UPDATE SET hash = excluded.hash, prefix = excluded.prefix, revoked_us = excluded.revoked_us, terms = excluded.terms`, rows)
	t.addSecrets(secrets)
	t.tx.ExecMany(insertPastTerms, past)
}

const selectKeys = "SELECT hash, prefix, account, created_us, revoked_us, terms FROM keys"

func (t *txn) scanKey(row store.Row) Key {
	key := Key{Key: &edgev1.Key{}}
	var encoded []byte
	row.Scan(&key.Hash, &key.Prefix, &key.Account, &key.CreatedUS, &key.RevokedUS, &encoded)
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

// withStatus fills in the keys' status, which a Sync has no use for.
func (t *txn) withStatus(keys ...Key) []Key {
	ids := make([]uint64, len(keys))
	for i, key := range keys {
		ids[i] = key.Id
	}
	t.tx.QueryMany(`SELECT (SELECT used_us FROM key_uses WHERE key_id = $1) AS used_us,
		(SELECT max(ends_us) FROM secrets WHERE key_id = $1) AS ends_us`, eachOf(ids), func(i int, row store.Row) {
		key := &keys[i]
		key.KeyStatus = KeyStatus{Expired: reached(key.ExpiresUs, t.nowUS)}
		var endsUS int64
		row.Scan(&key.LastUsedUS, &endsUS)
		if endsUS > t.nowUS && key.RevokedUS == 0 && !key.Expired {
			key.GraceEndsUS = earlierEnd(endsUS, key.ExpiresUs)
		}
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
		key = t.withStatus(key)[0]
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
		keys = t.withStatus(t.keysOf(account)...)
		return nil
	})
	return keys, err
}
