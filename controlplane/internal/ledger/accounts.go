package ledger

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/calendar"
	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// Account is one customer: what proxies know of it, and what only people need.
type Account struct {
	*edgev1.Account
	Name      string
	CreatedUS int64
	Details

	// anchors are those that still shape its periods. They are empty until one moves.
	anchors []calendar.Anchor
}

// AccountEdit changes the fields that it sets. A scheduled one is stored as JSON.
type AccountEdit struct {
	Name      *string   `json:"name,omitempty"`
	Plan      string    `json:"plan,omitempty"`
	AnchorUS  *int64    `json:"anchor,omitempty"`
	Suspended *bool     `json:"suspended,omitempty"`
	Set       Overrides `json:"set,omitempty"`
	Prices    Prices    `json:"prices,omitempty"`
	Unset     []string  `json:"unset,omitempty"`
	// ClearOverrides removes every override that Set does not name.
	ClearOverrides bool `json:"clear,omitempty"`
	// Reprice prices all usage of the open periods on the terms that the edit leaves.
	Reprice bool `json:"reprice,omitempty"`
	DetailsEdit

	imported bool
}

// CreateAccount adds an account. It needs a plan; the anchor is now unless given.
func (l *Ledger) CreateAccount(ctx context.Context, actor, id string, edit AccountEdit) (account Account, err error) {
	if err := checkAccountID(id); err != nil {
		return Account{}, err
	}
	err = l.writeTerms(ctx, []string{id}, func(t *txn) error {
		if _, exists := t.accounts([]string{id})[id]; exists {
			return refuse(Exists, "account %q already exists", id)
		}
		account = t.newAccount(id)
		if err := t.policy.editAccount(&account, edit); err != nil {
			return err
		}
		if err := t.checkProxiesStop(edit); err != nil {
			return err
		}
		t.saveAccounts(account)
		t.audit(actor, "account.create", id, describe(nil, t.policy.accountFacts(account)))
		t.publish(&edgev1.Change{CredentialsAdded: true})
		return nil
	})
	return account, err
}

func (t *txn) newAccount(id string) Account {
	return Account{Account: &edgev1.Account{Id: id, Version: 1, AnchorUs: t.nowUS}, CreatedUS: t.nowUS}
}

func (a Account) clone() Account {
	a.Account = &edgev1.Account{
		Id: a.Id, Version: a.Version, Plan: a.Plan, AnchorUs: a.AnchorUs, RenewedUs: a.RenewedUs,
		Suspended: a.Suspended, HasCredits: a.HasCredits, Overrides: slices.Clone(a.Overrides),
	}
	return a
}

func (p *Policy) editAccount(account *Account, edit AccountEdit) (err error) {
	if edit.Plan != "" || account.Plan == "" {
		if err := p.checkPlan(edit.Plan); err != nil {
			return err
		}
		account.Plan = edit.Plan
	}
	if edit.Name != nil {
		if err := checkText("the name", *edit.Name, maxNameBytes); err != nil {
			return err
		}
		account.Name = *edit.Name
	}
	if err := account.edit(edit.DetailsEdit); err != nil {
		return err
	}
	if edit.AnchorUS != nil {
		if year := time.UnixMicro(*edit.AnchorUS).UTC().Year(); year < 1970 || year > 9999 {
			return refuse(Invalid, "the anchor is in the year %d, outside 1970 to 9999", year)
		}
		account.AnchorUs = *edit.AnchorUS
	}
	if edit.Suspended != nil {
		account.Suspended = *edit.Suspended
	}
	if account.Overrides, err = p.editOverrides(account.Overrides, edit.Set, edit.Unset, false); edit.ClearOverrides && err == nil {
		account.Overrides, err = p.editOverrides(nil, edit.Set, nil, false)
	}
	if err != nil {
		return err
	}
	return cmp.Or(p.checkCeilings(account.Account, edit), p.setPrices(account.Account, edit))
}

// revision is an account as it stands from some time on.
type revision struct {
	Account
	sinceUS int64
	reprice bool
}

// revise gives an account its next version as of now, and tells the proxies.
func (t *txn) revise(account Account, revokedKey uint64) {
	t.saveRevision(revision{Account: account, sinceUS: t.nowUS}, revokedKey)
}

func (t *txn) saveRevision(next revision, revokedKey uint64) {
	next.Version++
	t.saveRevisions([]revision{next})
	t.publish(&edgev1.Change{Account: next.Account.Account, RevokedKey: revokedKey})
}

// saveAccounts writes accounts whose versions are new as of now.
func (t *txn) saveAccounts(accounts ...Account) {
	revisions := make([]revision, len(accounts))
	for i, account := range accounts {
		revisions[i] = revision{Account: account, sinceUS: t.nowUS}
	}
	t.saveRevisions(revisions)
}

func (t *txn) saveRevisions(revisions []revision) {
	rows, past := make([]store.Args, len(revisions)), make([]store.Args, len(revisions))
	for i, r := range revisions {
		encoded := encode(t.tx, r.Account.Account)
		search := strings.ToLower(r.Id + "\n" + r.Name)
		var repricedUnder int64
		if r.reprice {
			repricedUnder = t.policy.Version
		}
		rows[i] = store.Args{r.Id, r.Name, search, r.Plan, r.CreatedUS, encoded, toJSON(t.tx, r.anchors), r.metadata, r.StripeCustomer}
		// What follows a renewal belongs to the new period, even if this replica's clock is short of it.
		past[i] = store.Args{r.Id, 0, r.Version, max(r.sinceUS, r.RenewedUs), encoded, repricedUnder}
	}
	t.tx.ExecMany(`INSERT INTO accounts (id, name, search, plan, created_us, terms, anchors, metadata, stripe_customer)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)
		ON CONFLICT (id) DO UPDATE SET name = excluded.name, search = excluded.search, plan = excluded.plan,
			terms = excluded.terms, anchors = excluded.anchors, metadata = excluded.metadata, stripe_customer = excluded.stripe_customer`, rows)
	t.tx.ExecMany(insertPastTerms, past)
}

const selectAccounts = "SELECT name, created_us, terms, anchors, metadata, stripe_customer FROM accounts"

func (t *txn) scanAccount(row store.Row) Account {
	account := Account{Account: &edgev1.Account{}}
	var encoded []byte
	var anchors string
	row.Scan(&account.Name, &account.CreatedUS, &encoded, &anchors, &account.metadata, &account.StripeCustomer)
	account.anchors = fromJSON[[]calendar.Anchor](t.tx, anchors)
	decode(t.tx, encoded, account)
	return account
}

// accounts finds those of some well-formed ids that exist.
func (t *txn) accounts(ids []string) map[string]Account {
	found := make(map[string]Account, len(ids))
	t.tx.QueryMany(selectAccounts+" WHERE id = $1", eachOf(ids), func(i int, row store.Row) { found[ids[i]] = t.scanAccount(row) })
	return found
}

func eachOf[T string | uint64](values []T) []store.Args {
	rows := make([]store.Args, len(values))
	for i, value := range values {
		rows[i] = store.Args{value}
	}
	return rows
}

func (t *txn) account(id string) (Account, error) {
	if err := checkAccountID(id); err != nil {
		return Account{}, err
	}
	account, found := t.accounts([]string{id})[id]
	if !found {
		return Account{}, refuse(NotFound, "there is no account %q", id)
	}
	return account, nil
}

// Account reads one account.
func (l *Ledger) Account(ctx context.Context, id string) (account Account, err error) {
	err = l.read(ctx, func(t *txn) error {
		account, err = t.account(id)
		return err
	})
	return account, err
}

// AccountQuery picks a page of accounts. Empty fields keep all.
type AccountQuery struct {
	// Search is a part of the id or name, in any case.
	Search string
	Plan   string
	// After is the `next` of the page before.
	After string
	Size  int
}

var escapeLike = strings.NewReplacer(`\`, `\\`, `%`, `\%`, `_`, `\_`)

// Accounts reads accounts in order of id. On the last page, next is empty.
func (l *Ledger) Accounts(ctx context.Context, q AccountQuery) (accounts []Account, next string, err error) {
	if err := cmp.Or(checkText("the search", q.Search, maxNameBytes), checkText("the page token", q.After, maxIDBytes)); err != nil {
		return nil, "", err
	}
	size := PageSize(q.Size)
	err = l.read(ctx, func(t *txn) error {
		where, args := `id > $1 AND search LIKE $2 ESCAPE '\'`, store.Args{q.After, "%" + escapeLike.Replace(strings.ToLower(q.Search)) + "%", size + 1}
		if q.Plan != "" {
			if err := t.policy.checkPlan(q.Plan); err != nil {
				return err
			}
			where, args = where+" AND plan = $4", append(args, q.Plan)
		}
		t.tx.Query(fmt.Sprintf("%s WHERE %s ORDER BY id LIMIT $3", selectAccounts, where), args, func(row store.Row) {
			accounts = append(accounts, t.scanAccount(row))
		})
		return nil
	})
	if len(accounts) > size {
		accounts, next = accounts[:size], accounts[size-1].Id
	}
	return accounts, next, err
}
