package ledger

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/render"
)

const (
	defaultKeyPrefix = "ak_"
	secretBytes      = 20
	// prefixDigits of a new secret's 40 are stored, which leaves 136 bits unknown.
	prefixDigits = 6
	// maxSecrets is how many a key keeps, the current one included.
	maxSecrets = 8
)

// keptSecret is one of the secrets of a key that has been rotated.
type keptSecret struct {
	hash []byte
	key  uint64
	// endsUS is zero for the current one.
	endsUS int64
}

func (s keptSecret) id() uint64 { return KeyID(s.hash) }

// reached reports whether an end has come. Zero is an end that never does.
func reached(endUS, nowUS int64) bool { return endUS != 0 && endUS <= nowUS }

// earlierEnd gives the first of two ends, where zero is never.
func earlierEnd(aUS, bUS int64) int64 { return min(cmp.Or(aUS, bUS), cmp.Or(bUS, aUS)) }

func (l *Ledger) randomDigits() (string, error) {
	random := make([]byte, secretBytes)
	if _, err := io.ReadFull(l.random, random); err != nil {
		return "", fmt.Errorf("make a key: %w", err)
	}
	return hex.EncodeToString(random), nil
}

// newSecret makes a secret of random digits, with what is stored of it.
func (t *txn) newSecret(digits string) (secret, prefix string, hash []byte, err error) {
	start := cmp.Or(t.policy.GetIdentity().GetKeyPrefix(), defaultKeyPrefix)
	sum := sha256.Sum256([]byte(start + digits))
	if ids := []uint64{KeyID(sum[:])}; !owner.ID(ids[0]).IsKey() || len(t.keys(ids))+len(t.secrets(ids)) > 0 {
		return "", "", nil, refuse(Exists, "another key has the new key's id; try again")
	}
	return start + digits, start + digits[:prefixDigits], sum[:], nil
}

// RotateKey gives a key a new secret, which cannot be had again. Its earlier
// secrets end after the grace, or sooner if they were going to.
func (l *Ledger) RotateKey(ctx context.Context, actor string, id uint64, grace time.Duration) (key Key, secret string, err error) {
	if grace < 0 {
		return Key{}, "", refuse(Invalid, "the grace is negative")
	}
	digits, err := l.randomDigits()
	if err != nil {
		return Key{}, "", err
	}
	key, err = l.writeKey(ctx, id, func(t *txn, account Account, key *Key) error {
		if err := cmp.Or(key.checkNotRevoked(), t.oldProxies().refuse("a rotated key")); err != nil {
			return err
		}
		endsUS := t.nowUS + grace.Microseconds()
		ended, err := t.retireSecrets(*key, endsUS)
		if err != nil {
			return err
		}
		if secret, key.Prefix, key.Hash, err = t.newSecret(digits); err != nil {
			return err
		}
		t.audit(actor, "key.rotate", account.Id, describe(nil, facts{"earlier secrets end by": timeText(endsUS)}, render.KeyID(id)))
		t.reviseKey(account, *key, ended)
		t.publish(t.restrictions(account, *key))
		t.publish(&edgev1.Change{CredentialsAdded: true})
		return nil
	})
	if err != nil {
		return Key{}, "", err
	}
	return key, secret, nil
}

// retireSecrets has all of a key's secrets end by a time, and makes room for
// another. It returns the ids of those that it ends at once.
func (t *txn) retireSecrets(key Key, endsUS int64) (ended []uint64, err error) {
	secrets := t.secretsOf(key)
	for i, s := range secrets {
		if secrets[i].endsUS = earlierEnd(s.endsUS, endsUS); reached(endsUS, t.nowUS) && !reached(s.endsUS, t.nowUS) {
			ended = append(ended, s.id())
		}
	}
	if surplus := len(secrets) + 1 - maxSecrets; surplus > 0 {
		// To drop one that still works would break a grace that was promised.
		if firstUS := secrets[surplus-1].endsUS; !reached(firstUS, t.nowUS) {
			return nil, refuse(Conflict, "%s has %d secrets that still work, which is the most: rotate it with no grace, or wait until %s",
				render.KeyID(key.Id), len(secrets), timeText(firstUS))
		}
		secrets = secrets[surplus:]
	}
	t.tx.Exec("DELETE FROM secrets WHERE key_id = $1", key.Id)
	t.addSecrets(secrets)
	return ended, nil
}

func (t *txn) addSecrets(secrets []keptSecret) {
	rows := make([]store.Args, len(secrets))
	for i, s := range secrets {
		rows[i] = store.Args{s.id(), s.hash, s.key, s.endsUS}
	}
	t.tx.ExecMany("INSERT INTO secrets (id, hash, key_id, ends_us) VALUES ($1, $2, $3, $4) ON CONFLICT (id) DO NOTHING", rows)
}

const selectSecrets = "SELECT hash, key_id, ends_us FROM secrets"

func scanSecret(row store.Row) (s keptSecret) {
	row.Scan(&s.hash, &s.key, &s.endsUS)
	return s
}

// secrets finds those of some ids that belong to rotated keys.
func (t *txn) secrets(ids []uint64) map[uint64]keptSecret {
	found := map[uint64]keptSecret{}
	t.tx.QueryMany(selectSecrets+" WHERE id = $1", eachOf(ids), func(i int, row store.Row) { found[ids[i]] = scanSecret(row) })
	return found
}

// secretsOf reads a key's secrets in the order in which they end, so the current one is last.
func (t *txn) secretsOf(key Key) (secrets []keptSecret) {
	if key.rotated() {
		t.tx.Query(selectSecrets+" WHERE key_id = $1 AND ends_us <> 0 ORDER BY ends_us, id", store.Args{key.Id}, func(row store.Row) {
			secrets = append(secrets, scanSecret(row))
		})
	}
	return append(secrets, key.currentSecret())
}

// restrictions is the news of when each of a revised key's secrets ends, and which routes it may call.
func (t *txn) restrictions(account Account, key Key) *edgev1.Change {
	change := &edgev1.Change{Account: account.Account}
	for _, s := range t.secretsOf(key) {
		change.Restrictions = append(change.Restrictions, &edgev1.Restrictions{
			Secret: s.id(), ExpiresUs: earlierEnd(key.ExpiresUs, s.endsUS), Routes: key.Routes,
		})
	}
	return change
}

// revokedSecrets gives the ids that proxies must be told of if a key is revoked, and otherwise none.
func (t *txn) revokedSecrets(key Key) (ids []uint64) {
	if key.RevokedUS == 0 {
		return nil
	}
	for _, s := range t.secretsOf(key) {
		ids = append(ids, s.id())
	}
	return ids
}

// KeyIDOf gives the id of the key that has, or once had, the secret with a hash. The key may not exist.
func (l *Ledger) KeyIDOf(ctx context.Context, hash []byte) (id uint64, err error) {
	err = l.read(ctx, func(t *txn) error {
		own := KeyID(hash)
		id = cmp.Or(t.secrets([]uint64{own})[own].key, own)
		return nil
	})
	return id, err
}
