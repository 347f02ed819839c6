package ledger

import (
	"bytes"
	"context"
	"crypto/sha256"

	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// identify answers lookups from a proxy whose newest format is given. A malformed one
// is a credential that nobody has. Only a subject seen for the first time takes a write lock.
func (l *Ledger) identify(ctx context.Context, lookups []*edgev1.Lookup, format int) ([]*edgev1.Caller, error) {
	if len(lookups) == 0 {
		return nil, nil
	}
	callers := make([]*edgev1.Caller, len(lookups))
	var subjects, unseen []string
	for i, lookup := range lookups {
		callers[i] = &edgev1.Caller{}
		if len(lookup.KeyHash) == 0 && checkAccountID(lookup.Subject) == nil {
			subjects = append(subjects, lookup.Subject)
		}
	}
	var accounts map[string]Account
	err := l.read(ctx, func(t *txn) error {
		t.identifyKeys(lookups, callers, format)
		accounts = t.accounts(subjects)
		for _, subject := range subjects {
			if _, found := accounts[subject]; !found && t.policy.GetIdentity().GetDefaultPlan() != "" {
				unseen = append(unseen, subject)
			}
		}
		return nil
	})
	if err == nil && len(unseen) > 0 {
		err = l.writeTerms(ctx, unseen, func(t *txn) error {
			accounts = t.accounts(subjects)
			t.enrol(unseen, accounts)
			return nil
		})
	}
	for i, lookup := range lookups {
		if len(lookup.KeyHash) == 0 {
			callers[i].Account = accounts[lookup.Subject].Account
		}
	}
	return callers, err
}

func (t *txn) identifyKeys(lookups []*edgev1.Lookup, callers []*edgev1.Caller, format int) {
	var ids []uint64
	var places []int
	for i, lookup := range lookups {
		if len(lookup.KeyHash) == sha256.Size {
			ids, places = append(ids, KeyID(lookup.KeyHash)), append(places, i)
		}
	}
	t.credentials(ids, func(i int, found credential) {
		// An old proxy would let such a key through on terms that it cannot enforce.
		usable := format >= keysFormat || !found.rotated && !restricted(found.Key)
		if place := places[i]; usable && bytes.Equal(found.hash, lookups[place].KeyHash) {
			callers[place] = found.Caller
		}
	})
}

// credential is a secret of a key that is not revoked. The Key's expiry is the secret's own.
type credential struct {
	*edgev1.Caller
	hash    []byte
	rotated bool
}

// credentials finds secrets by id, and passes each with the index of its id.
func (t *txn) credentials(ids []uint64, each func(int, credential)) {
	t.tx.QueryMany(`SELECT coalesce(secrets.hash, keys.hash) AS hash, secrets.id IS NOT NULL AS rotated, secrets.ends_us, keys.terms,
			(SELECT terms FROM accounts WHERE accounts.id = keys.account) AS account_terms
		FROM keys LEFT JOIN secrets ON secrets.id = $1
		WHERE keys.id = coalesce((SELECT key_id FROM secrets WHERE id = $1), $1) AND revoked_us = 0`, eachOf(ids), func(i int, row store.Row) {
		found := credential{Caller: &edgev1.Caller{Account: &edgev1.Account{}, Key: &edgev1.Key{}}}
		var endsUS int64
		var key, account []byte
		row.Scan(&found.hash, &found.rotated, &endsUS, &key, &account)
		// A first secret that is no longer kept still leads to its key.
		if len(found.hash) != sha256.Size || KeyID(found.hash) != ids[i] {
			return
		}
		decode(t.tx, account, found.Account)
		decode(t.tx, key, found.Key)
		found.Key.ExpiresUs = earlierEnd(found.Key.ExpiresUs, endsUS)
		each(i, found)
	})
}

// enrol puts subjects that are not yet among accounts on the default plan. It
// publishes nothing: under such a policy no proxy has cached them as unknown.
func (t *txn) enrol(subjects []string, accounts map[string]Account) {
	plan := t.policy.GetIdentity().GetDefaultPlan()
	var created []Account
	for _, subject := range subjects {
		if _, found := accounts[subject]; !found && plan != "" {
			account := t.newAccount(subject)
			account.Plan = plan
			accounts[subject], created = account, append(created, account)
		}
	}
	t.saveAccounts(created...)
}

// Identify finds the account and key of a secret, for a customer's own view of
// its usage. One that is revoked or has expired is NotFound.
func (l *Ledger) Identify(ctx context.Context, secret string) (*edgev1.Caller, error) {
	hash := sha256.Sum256([]byte(secret))
	callers, err := l.identify(ctx, []*edgev1.Lookup{{KeyHash: hash[:]}}, keysFormat)
	if err != nil {
		return nil, err
	}
	return l.working(callers[0])
}

// IdentifyByID is Identify for a secret that was shown before, and is known by its KeyID.
func (l *Ledger) IdentifyByID(ctx context.Context, secretID uint64) (*edgev1.Caller, error) {
	var caller *edgev1.Caller
	err := l.read(ctx, func(t *txn) error {
		t.credentials([]uint64{secretID}, func(_ int, found credential) { caller = found.Caller })
		return nil
	})
	if err != nil {
		return nil, err
	}
	return l.working(caller)
}

func (l *Ledger) working(caller *edgev1.Caller) (*edgev1.Caller, error) {
	if caller.GetAccount() == nil || reached(caller.Key.ExpiresUs, l.nowUS()) {
		return nil, refuse(NotFound, "the key is unknown, revoked or expired")
	}
	return caller, nil
}
