package ledger

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/allotproxy/allot/controlplane/internal/policydiff"
	"github.com/allotproxy/allot/controlplane/internal/spell"
	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/terms"
)

// Policy is a published policy. It is shared, and must not be changed.
type Policy struct {
	*edgev1.Policy
	// Version is zero until the first policy is published.
	Version int64

	encoded     []byte
	publishedUS int64
	limitIndex  map[uint64]int
	plans       map[string]*edgev1.Plan
	names       map[uint64]string
	cycles      cycleHistory
	// editions are all versions up to this one. Only the policy in force has them.
	editions editions
	// older has, by format, the latest policy that an older proxy can run.
	older *sync.Map
}

// Policy returns the policy in force.
func (l *Ledger) Policy(ctx context.Context) (policy *Policy, err error) {
	err = l.read(ctx, func(t *txn) error {
		policy = t.policy
		return nil
	})
	return policy, err
}

// PublishPolicy puts a policy in force, unless it is already. One that drops a
// plan that accounts are on, or are scheduled to move to, is a Conflict.
func (l *Ledger) PublishPolicy(ctx context.Context, policy *edgev1.Policy) (version int64, changed bool, err error) {
	err = l.db.Write(ctx, func(tx *store.Tx) error {
		tx.LockPolicy(true)
		return l.inTxn(tx, nil, func(t *txn) error {
			version = t.policy.Version
			compiled := encode(tx, policy)
			if version > 0 && bytes.Equal(compiled, t.policy.encoded) {
				return nil
			}
			if err := t.checkDroppedPlans(policy); err != nil {
				return err
			}
			version, changed = version+1, true
			tx.Exec("INSERT INTO policies (version, published_us, compiled, cycles, legacy) VALUES ($1, $2, $3, $4, FALSE)",
				version, t.nowUS, compiled, toJSON(tx, t.policy.cyclesAfter(policy, t.nowUS)))
			tx.ExecMany("INSERT INTO names (id, name) VALUES ($1, $2) ON CONFLICT DO NOTHING", namesOf(policy))
			detail := fmt.Sprintf("version %d", version)
			if version > 1 {
				detail += "; " + policydiff.Describe(t.policy.Policy, policy)
			}
			t.audit("policy file", "policy.publish", "", detail)
			tx.Exec("UPDATE meta SET policy_version = $1", version)
			t.publish(&edgev1.Change{})
			tx.AfterCommit(func() { l.published.Store(version) })
			return nil
		})
	})
	return version, changed && err == nil, err
}

func (t *txn) checkDroppedPlans(next *edgev1.Policy) error {
	var faults []string
	for _, plan := range t.policy.Plans {
		if terms.Plan(next, plan.Name) != nil {
			continue
		}
		if fault := t.checkScheduledPlan(plan); fault != "" {
			faults = append(faults, fault)
		}
		var first string
		if t.tx.Get("SELECT id FROM accounts WHERE plan = $1 ORDER BY id LIMIT 1", store.Args{plan.Name}, &first) {
			faults = append(faults, fmt.Sprintf("plan %q is gone, but accounts are on it, such as %q: move them first", plan.Name, first))
		}
	}
	if len(faults) > 0 {
		return refuse(Conflict, "%s", strings.Join(faults, "\n"))
	}
	return nil
}

func namesOf(policy *edgev1.Policy) []store.Args {
	rows := []store.Args{{policy.GetDefaultRoute().GetId(), policy.GetDefaultRoute().GetName()}}
	for _, limit := range policy.Limits {
		rows = append(rows, store.Args{limit.Id, limit.Name})
	}
	for _, route := range policy.Routes {
		rows = append(rows, store.Args{route.Id, route.Name})
	}
	return rows
}

// cachedPolicy gives the policy in force, and loads it only when that is news.
func (l *Ledger) cachedPolicy(tx *store.Tx, version, publishedUS int64) *Policy {
	// After a restore, a version may be used again for another policy.
	if cached := l.policy.Load(); cached != nil && cached.Version == version && cached.publishedUS == publishedUS {
		return cached
	}
	p := decodePolicy(tx, version)
	p.names = map[uint64]string{recordedRouteID: recordedRoute}
	tx.Query("SELECT id, name FROM names", nil, func(row store.Row) {
		var id uint64
		var name string
		row.Scan(&id, &name)
		p.names[id] = name
	})
	tx.Query("SELECT version, published_us, legacy FROM policies WHERE version <= $1 ORDER BY version", store.Args{version}, func(row store.Row) {
		var e edition
		row.Scan(&e.version, &e.sinceUS, &e.legacy)
		p.editions = append(p.editions, e)
	})
	if tx.Err() == nil {
		l.policy.Store(p)
	}
	return p
}

func decodePolicy(tx *store.Tx, version int64) *Policy {
	p := &Policy{Policy: &edgev1.Policy{}, Version: version, limitIndex: map[uint64]int{}, plans: map[string]*edgev1.Plan{}, older: &sync.Map{}}
	var cycles string
	tx.Get("SELECT published_us, compiled, cycles FROM policies WHERE version = $1", store.Args{version}, &p.publishedUS, &p.encoded, &cycles)
	decode(tx, p.encoded, p)
	p.cycles = fromJSON[cycleHistory](tx, cycles)
	for i, limit := range p.Limits {
		p.limitIndex[limit.Id] = i
	}
	for _, plan := range p.Plans {
		p.plans[plan.Name] = plan
	}
	return p
}

// Name gives the name of a limit or route of this or any earlier policy, or "".
func (p *Policy) Name(id uint64) string { return p.names[id] }

// Limit finds a limit by id, or returns nil.
func (p *Policy) Limit(id uint64) *edgev1.Limit {
	if i, ok := p.limitIndex[id]; ok {
		return p.Limits[i]
	}
	return nil
}

// quota finds a limit by id if it is a quota, or returns nil.
func (p *Policy) quota(id uint64) *edgev1.Limit {
	if limit := p.Limit(id); limit.GetKind() == edgev1.Kind_KIND_QUOTA {
		return limit
	}
	return nil
}

// Terms returns what a plan gives of one of the policy's limits.
func (p *Policy) Terms(plan string, limit *edgev1.Limit) *edgev1.Terms {
	if found := p.plans[plan]; found != nil {
		return found.Terms[p.limitIndex[limit.Id]]
	}
	return &edgev1.Terms{}
}

// Cap returns the cap on an account's own counter, or with a key on that key's.
// A key that only draws on the account's counter has none.
func (p *Policy) Cap(limit *edgev1.Limit, account *edgev1.Account, key *edgev1.Key) (_ terms.Cap, ok bool) {
	caps, count := terms.Caps(limit, p.Terms(account.Plan, limit), terms.Caller{
		AccountOverrides: account.Overrides, KeyOverrides: key.GetOverrides(), HasKey: key != nil,
	})
	last := caps[count-1]
	return last, last.OnKey == (key != nil)
}

// capsAccount reports whether any caller counts against the account's own
// counter. Otherwise that counter is only the sum of its keys'.
func (p *Policy) capsAccount(limit *edgev1.Limit, account *edgev1.Account) bool {
	identity := p.GetIdentity()
	return !p.perKey(limit, account) || identity.GetJwtClaim() != "" || identity.GetTrustedHeader() != ""
}

func (p *Policy) perKey(limit *edgev1.Limit, account *edgev1.Account) bool {
	return p.Terms(account.Plan, limit).Per == edgev1.Per_PER_KEY
}

func (p *Policy) checkPlan(name string) error {
	if p.plans[name] != nil {
		return nil
	}
	known := slices.Sorted(maps.Keys(p.plans))
	if name == "" {
		return refuse(Invalid, "the plan is missing; the policy has %s", strings.Join(known, ", "))
	}
	if suggestion := spell.Suggest(name, known); suggestion != "" {
		return refuse(Invalid, "unknown plan %q%s", name, suggestion)
	}
	return refuse(Invalid, "unknown plan %q; the policy has %s", name, strings.Join(known, ", "))
}

func (p *Policy) limitNamed(name string) (*edgev1.Limit, error) {
	known := make([]string, len(p.Limits))
	for i, limit := range p.Limits {
		if limit.Name == name {
			return limit, nil
		}
		known[i] = limit.Name
	}
	if suggestion := spell.Suggest(name, known); suggestion != "" {
		return nil, refuse(Invalid, "unknown limit %q%s", name, suggestion)
	}
	return nil, refuse(Invalid, "unknown limit %q; the policy has %s", name, strings.Join(known, ", "))
}

func (p *Policy) limitOfKind(name string, kind edgev1.Kind) (*edgev1.Limit, error) {
	limit, err := p.limitNamed(name)
	if err == nil && limit.Kind != kind {
		return nil, refuse(Invalid, "limit %q is not a %s", name, strings.ToLower(strings.TrimPrefix(kind.String(), "KIND_")))
	}
	return limit, err
}

// isRate tells the kinds that the rates store counts from those that the ledger does.
func isRate(kind edgev1.Kind) bool {
	return kind == edgev1.Kind_KIND_BUCKET || kind == edgev1.Kind_KIND_WINDOW || kind == edgev1.Kind_KIND_IN_FLIGHT
}

// countedFor says in words whose counters a limit has that is not tallied.
func countedFor(limit *edgev1.Limit) string {
	switch {
	case isGlobal(limit):
		return "for the whole API"
	case limit.By != "":
		return "by value"
	}
	return "per IP address"
}
