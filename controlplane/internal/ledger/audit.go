package ledger

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// AuditEvent is one admin change.
type AuditEvent struct {
	ID, AtUS                       int64
	Actor, Action, Account, Detail string
}

// audit records a change in the transaction that makes it.
func (t *txn) audit(actor, action, account, detail string) {
	t.tx.Exec("INSERT INTO audit (at_us, actor, action, account, detail) VALUES ($1, $2, $3, $4, $5)",
		t.nowUS, printable(actor), action, account, detail)
}

// Note audits something that an admin did for an account outside the ledger.
func (l *Ledger) Note(ctx context.Context, actor, action, account, detail string) error {
	return l.write(ctx, nil, func(t *txn) error {
		if _, err := t.account(account); err != nil {
			return err
		}
		t.audit(actor, action, account, detail)
		return nil
	})
}

// NoteIn is Note as part of the transaction that makes the change.
func (l *Ledger) NoteIn(tx *store.Tx, actor, action, account, detail string) {
	(&txn{tx: tx, nowUS: l.nowUS()}).audit(actor, action, account, detail)
}

// Audit reads the changes to one account, or to all if it is empty, newest
// first. `before` is the `next` of the page before, and zero at either end.
func (l *Ledger) Audit(ctx context.Context, account string, before int64, size int) (events []AuditEvent, next int64, err error) {
	if err := checkText("the account id", account, maxIDBytes); err != nil {
		return nil, 0, err
	}
	size = PageSize(size)
	where, args := "id < $1", store.Args{cmp.Or(before, math.MaxInt64), size + 1}
	if account != "" {
		where, args = where+" AND account = $3", append(args, account)
	}
	err = l.db.Read(ctx, func(tx *store.Tx) error {
		tx.Query("SELECT id, at_us, actor, action, account, detail FROM audit WHERE "+where+" ORDER BY id DESC LIMIT $2", args, func(row store.Row) {
			var event AuditEvent
			row.Scan(&event.ID, &event.AtUS, &event.Actor, &event.Action, &event.Account, &event.Detail)
			events = append(events, event)
		})
		return nil
	})
	if len(events) > size {
		events, next = events[:size], events[size-1].ID
	}
	return events, next, err
}

// facts are all that an admin can change of an account or key, in words. What
// is unset is left out.
type facts map[string]string

func (f facts) note(name, value string, set bool) {
	if set {
		f[name] = value
	}
}

func (p *Policy) overrideFacts(overrides []*edgev1.Override) facts {
	f := facts{}
	for name, maximum := range p.Overrides(overrides) {
		f["override "+name] = maximumText(maximum)
	}
	for _, o := range overrides {
		f.note("override "+o.Name, priceOf(o).String(), isPrice(o))
	}
	return f
}

func maximumText(maximum amount.Amount) string {
	if maximum == terms.Unlimited {
		return "unlimited"
	}
	return maximum.String()
}

func (e AccountEdit) facts() facts {
	f := facts{}
	for _, name := range e.Unset {
		f["override "+name] = "unset"
	}
	for name, price := range e.Prices {
		f["override "+name] = price
	}
	for name, maximum := range e.Set {
		f["override "+name] = maximumText(maximum)
	}
	if e.Name != nil {
		f["name"] = strconv.Quote(*e.Name)
	}
	if e.AnchorUS != nil {
		f["anchor"] = timeText(*e.AnchorUS)
	}
	e.addFacts(f)
	f.note("plan", e.Plan, e.Plan != "")
	f.note("overrides", "cleared", e.ClearOverrides)
	f.note("open periods", "repriced", e.Reprice)
	return f
}

func (p *Policy) accountFacts(account Account) facts {
	f := p.overrideFacts(account.Overrides)
	f["plan"], f["anchor"] = account.Plan, timeText(account.AnchorUs)
	f.note("name", strconv.Quote(account.Name), account.Name != "")
	f.note("renewed", timeText(account.RenewedUs), account.RenewedUs != 0)
	f.note("suspended", "yes", account.Suspended)
	account.addFacts(f)
	return f
}

func (p *Policy) keyFacts(key Key) facts {
	f := p.overrideFacts(key.Overrides)
	for _, label := range key.Labels {
		f["label "+label.Name] = strconv.Quote(label.Value)
	}
	f.note("internal", "yes", key.Internal)
	f.note("expires", timeText(key.ExpiresUs), key.ExpiresUs != 0)
	f.note("routes", fmt.Sprintf("%q", p.RouteNames(key.Routes)), len(key.Routes) > 0)
	f.note("revoked", "yes", key.RevokedUS != 0)
	return f
}

func timeText(us int64) string { return time.UnixMicro(us).UTC().Format(time.RFC3339Nano) }

// describe lists what differs, after any parts that it is given.
func describe(before, after facts, parts ...string) string {
	all := facts{}
	maps.Copy(all, before)
	maps.Copy(all, after)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		switch was, is := before[name], after[name]; was {
		case is:
		case "":
			parts = append(parts, name+": "+is)
		default:
			parts = append(parts, name+": "+was+" -> "+cmp.Or(is, "unset"))
		}
	}
	return strings.Join(parts, "; ")
}
