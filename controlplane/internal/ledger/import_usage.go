package ledger

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/allotproxy/allot/controlplane/internal/balance"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

// Figures are amounts of usage by quota name.
type Figures = map[string]amount.Amount

// maxIgnored is how many ignored figures an import names.
const maxIgnored = 100

// IgnoredUsage is a figure below its counter, which only a correction can lower.
type IgnoredUsage struct {
	Row            int
	Account, Limit string
	Key            uint64
	Given, Used    amount.Amount
}

// importedUsage is the usage of one quota that an account brings with it.
type importedUsage struct {
	of    *importedAccount
	limit *edgev1.Limit
	endUS int64
	total *counter
	// used is the account's figure, if given. Otherwise its keys' add up to it.
	used  amount.Amount
	given bool
	keys  []importedKeyUsage
}

type importedKeyUsage struct {
	counter  *counter
	used     amount.Amount
	internal bool
	// row is zero for a figure that was given for the account.
	row int
}

func (in *importer) planUsage() {
	var usages []importedUsage
	for _, a := range in.imported {
		rows := map[string]int{}
		for _, key := range a.record.Keys {
			for name := range key.Used {
				rows[name] = key.Row
			}
		}
		for name := range a.record.Used {
			rows[name] = a.record.Row
		}
		for _, name := range slices.Sorted(maps.Keys(rows)) {
			one, err := in.usageOf(a, name)
			in.fault(rows[name], err)
			if one.total != nil {
				usages = append(usages, one)
			}
		}
	}
	in.load()
	for _, one := range usages {
		in.noteIgnored(one)
		one.apply(in.policy)
	}
}

// usageOf names the counters that a record's figures for a quota belong to, or none if their period has ended.
func (in *importer) usageOf(a *importedAccount, name string) (importedUsage, error) {
	limit, err := in.policy.limitOfKind(name, edgev1.Kind_KIND_QUOTA)
	if err != nil {
		return importedUsage{}, err
	}
	if isGlobal(limit) || limit.By != "" {
		return importedUsage{}, fmt.Errorf("%q counts %s, so an account has no usage of it to import", name, countedFor(limit))
	}
	total, current := in.currentCounter(limit, a.account, owner.Account)
	one := importedUsage{of: a, limit: limit, endUS: current.EndUS, total: total}
	one.used, one.given = a.record.Used[name]
	add := func(key Key, used amount.Amount, row int) {
		one.keys = append(one.keys, importedKeyUsage{in.counter(total.of(owner.ID(key.Id))), used, key.Internal, row})
	}
	for _, record := range a.record.Keys {
		if used, ok := record.Used[name]; ok {
			id := in.keyID(record)
			add(a.keys[slices.IndexFunc(a.keys, func(key Key) bool { return key.Id == id })], used, record.Row)
		}
	}
	if len(one.keys) == 0 && one.used > 0 && !in.policy.capsAccount(limit, a.account.Account) {
		// The account's counter alone would limit nobody.
		if len(a.keys) > 1 {
			return importedUsage{}, fmt.Errorf("%[1]q counts per key, and account %[2]q has several: give each key's usage, as key_used.%[1]s", name, a.account.Id)
		}
		for _, key := range a.keys {
			add(key, one.used, 0)
		}
	}
	ended := max(cmp.Or(a.record.AsOfUS, a.account.CreatedUS), a.record.RenewedUS) < current.StartUS
	// The figure counts from the anchor's turn, so it would repeat usage that the previous period bills.
	if ended || in.policy.calendar(limit.Id, a.account).BegunByChange(current.StartUS) {
		in.UsageSkipped++
		return importedUsage{}, nil
	}
	return one, nil
}

func (in *importer) noteIgnored(o importedUsage) {
	note := func(row int, c *counter, given amount.Amount) {
		if given >= c.spent() {
			return
		}
		if in.UsageIgnored++; len(in.Ignored) < maxIgnored {
			in.Ignored = append(in.Ignored, IgnoredUsage{row, c.account, o.limit.Name, c.owner.Key(), given, c.spent()})
		}
	}
	accountFigure := o.given
	for _, key := range o.keys {
		// The correction has to name the key that the account's figure went to.
		note(cmp.Or(key.row, o.of.record.Row), key.counter, key.used)
		accountFigure = accountFigure && key.row != 0
	}
	if accountFigure {
		note(o.of.record.Row, o.total, o.used)
	}
}

// apply raises the counters. What it adds is priced on the terms that the import leaves.
func (o importedUsage) apply(policy *Policy) {
	under := versions{o.of.old.GetVersion() + 1, policy.Version}
	var ofKeys balance.Figures
	for _, key := range o.keys {
		added := balance.Figures{Used: key.counter.shortOf(key.used)}
		if key.internal {
			added.Internal = added.Used
		}
		o.raise(key.counter, under, added)
		ofKeys = ofKeys.Plus(added)
	}
	if o.given {
		ofKeys.Used = o.total.shortOf(o.used)
		ofKeys.Internal = min(ofKeys.Internal, ofKeys.Used)
	}
	o.raise(o.total, under, ofKeys)
}

func (o importedUsage) raise(c *counter, under versions, added balance.Figures) {
	if added.Used == 0 {
		return
	}
	c.gain(o.total, under, added)
	c.endUS, o.total.endUS = o.endUS, o.endUS
	whose := ""
	if c.owner != owner.Account {
		whose = " by " + render.KeyID(c.owner.Key())
	}
	o.of.changes = append(o.of.changes, fmt.Sprintf("%s used%s: +%s", o.limit.Name, whose, added.Used))
}

// shortOf is what a counter lacks of a figure. It counts a refund as still used,
// so that a repeated import does not undo it.
func (c *counterState) shortOf(figure amount.Amount) amount.Amount {
	return max(figure-max(c.Used, c.spent()), 0)
}

// remeasureImported is remeasure for many accounts at once.
func (in *importer) remeasureImported() {
	var existing []string
	meters := make([][]Meter, len(in.imported))
	for i, a := range in.imported {
		if a.old.Account != nil {
			existing = append(existing, a.account.Id)
		}
		meters[i] = in.cappedCounters(a)
	}
	in.tx.ExecMany("DELETE FROM standings WHERE account = $1", eachOf(existing))
	in.load()
	for i, a := range in.imported {
		raised := len(in.alerts)
		for _, meter := range meters[i] {
			meter.counter.endUS, meter.counter.unlisted = meter.Period.EndUS, true
			in.measure(meter.counter, in.balanceOf(meter.counter, meter.owner, meter.Cap))
		}
		if a.old.Account == nil {
			// It crossed these thresholds before it came here, and was told of them there.
			in.alerts = in.alerts[:raised]
		}
	}
}

func (r *Record) bringsUsage(limit string) bool {
	return r.Used[limit] > 0 || slices.ContainsFunc(r.Keys, func(key KeyRecord) bool { return key.Used[limit] > 0 })
}

// cappedCounters leaves out those of a new account that are sure to be empty.
func (in *importer) cappedCounters(a *importedAccount) (meters []Meter) {
	account := a.account.Account
	for _, limit := range in.policy.Limits {
		if isRate(limit.Kind) || !admission.IsTallied(limit) || (a.old.Account == nil && !a.record.bringsUsage(limit.Name)) {
			continue
		}
		for _, key := range append([]Key{{}}, a.keys...) {
			if bound, ok := in.policy.Cap(limit, account, key.Key); ok && (key.Key != nil || in.policy.capsAccount(limit, account)) {
				c, current := in.currentCounter(limit, a.account, owner.ID(key.GetId()))
				meters = append(meters, Meter{Balance: balance.Balance{Cap: bound}, Period: current, counter: c, owner: in.policy.countedOwner(limit, account, c.owner)})
			}
		}
	}
	return meters
}
