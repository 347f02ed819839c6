package ledger

import (
	"bytes"
	"context"
	"crypto/sha256"

	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// identify answers lookups. A malformed one is a credential that nobody has.
// Only a subject seen for the first time takes a write lock.
func (l *Ledger) identify(ctx context.Context, lookups []*edgev1.Lookup) ([]*edgev1.Caller, error) {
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
		t.identifyKeys(lookups, callers)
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

func (t *txn) identifyKeys(lookups []*edgev1.Lookup, callers []*edgev1.Caller) {
	var ids []uint64
	var places []int
	for i, lookup := range lookups {
		if len(lookup.KeyHash) == sha256.Size {
			ids, places = append(ids, KeyID(lookup.KeyHash)), append(places, i)
		}
	}
	t.tx.QueryMany(`SELECT hash, terms, (SELECT terms FROM accounts WHERE accounts.id = keys.account) AS account_terms
		FROM keys WHERE id = $1 AND revoked_us = 0`, eachOf(ids), func(i int, row store.Row) {
		var hash, key, account []byte
		row.Scan(&hash, &key, &account)
		if place := places[i]; bytes.Equal(hash, lookups[place].KeyHash) {
			caller := callers[place]
			caller.Account, caller.Key = &edgev1.Account{}, &edgev1.Key{}
			decode(t.tx, account, caller.Account)
			decode(t.tx, key, caller.Key)
		}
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
// its usage. A revoked key is NotFound.
func (l *Ledger) Identify(ctx context.Context, secret string) (*edgev1.Caller, error) {
	hash := sha256.Sum256([]byte(secret))
	callers, err := l.identify(ctx, []*edgev1.Lookup{{KeyHash: hash[:]}})
	if err != nil {
		return nil, err
	}
	if callers[0].Account == nil {
		return nil, refuse(NotFound, "the key is unknown or revoked")
	}
	return callers[0], nil
}
