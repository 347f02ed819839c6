package sim

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"time"

	"github.com/allotproxy/allot/internal/owner"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
)

// trial is a world in which a seed chooses everything, and a record of all that happened in it.
type trial struct {
	*world
	wire

	editions []*edition
	// The first accounts are kept near their caps. Steady is far from them, and
	// guests come without a key, to crowd a small table.
	accounts []*account
	steady   *account
	guests   []*account
	abuser   *abuser // Nil in most trials.
	// wholeAPI has the periods of the global limits, and the visits of strangers.
	wholeAPI *account
	visits   []*visit
	// routes are those that this trial's clients call.
	routes []string
	// funded is the quota of which accounts buy lots. It is nil in most trials.
	funded *limit
	// billed is true if the accounts keep to soft caps, so that they owe something when their terms change.
	billed bool
	// keyless is the share of calls that come without a key.
	keyless float64

	length time.Duration
	// healed is true once clients have given up their old secrets.
	healed bool
	// drainedAt is when each proxy was first asked to hold nothing ahead.
	drainedAt map[*proxy]time.Duration
}

type failure string

// runTrial plays one seed and returns its statistics. Plant, if set, tampers with the world first.
func runTrial(seed uint64, trace io.Writer, plant func(*world)) (counts map[string]int, err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case failure:
			err = fmt.Errorf("%s", cause)
		default:
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	t := newTrial(seed, trace)
	defer t.close()
	if plant != nil {
		plant(t.world)
	}
	t.populate()
	t.scheduleTraffic()
	t.scheduleChanges()
	t.scheduleFunding()
	t.scheduleFaults()
	t.scheduleAbuse()
	t.run(t.length)
	t.heal()
	t.spendOut()
	t.converge()
	t.audit()
	return t.counts, nil
}

func newTrial(seed uint64, trace io.Writer) *trial {
	// The world that is to make the other choices cannot exist before these.
	dice := &world{random: rand.New(rand.NewPCG(seed, 1))}
	first := &edition{
		deny: dice.chance(0.5), dearPrice: whole(between(dice, 3, 9)),
		periods: map[*limit]time.Duration{}, maximums: map[planLimit]amount.Amount{}, offers: map[planLimit]offer{},
	}
	for _, l := range []*limit{units, credits, tokens, perUser, coins, minutes} {
		first.periods[l] = pick(dice, 0, 0, 4*time.Second, 9*time.Second, 30*time.Second)
	}
	// The whole API has no anchor, so its periods are the calendar's. A trial begins just before one ends.
	first.periods[budget] = pick(dice, 0, time.Hour)
	for _, plan := range plans {
		for _, l := range limits {
			if l.funded {
				first.offers[planLimit{plan, l}] = first.someOffer(dice, plan, l)
			} else if first.maximums[planLimit{plan, l}] = someMaximum(dice, l); plan == vast {
				first.maximums[planLimit{plan, l}] = vastMax
			}
		}
	}
	for _, l := range []*limit{budget, everyone} {
		first.maximums[setIn("", l)] = pick(dice, someMaximum(dice, l), someMaximum(dice, l), vastMax)
	}
	// One plan includes little or nothing, so that its overage is common.
	for _, l := range billedLimits {
		first.maximums[planLimit{metered, l}] = whole(between(dice, 0, 8))
	}
	first.priceOverage(dice)
	t := &trial{editions: []*edition{first}, drainedAt: map[*proxy]time.Duration{}, length: between(dice, 3*time.Second, 8*time.Second)}
	t.funded = pick(dice, nil, nil, nil, nil, coins, minutes)
	t.billed = first.periods[cmp.Or(t.funded, units)] > 0 && dice.chance(0.25)
	if dice.chance(0.1) {
		// Long enough for a silent proxy to lose its leases.
		t.length = 45 * time.Second
	}
	t.world = newWorld(setup{
		seed: seed, policy: first.yaml(), trace: trace, start: time.Date(2027, time.January, 10, 8, 59, 57, 0, time.UTC),
		workers: pick(dice, 1, 2, 2, 3), buckets: pick[uint32](dice, 1, 4, 64, 64, 64),
		durable: dice.chance(0.15), stallChance: pick(dice, 0, 0.1, 0.4),
		fail: func(format string, args ...any) { panic(failure(fmt.Sprintf(format, args...))) },
	})
	t.log("%d workers, %d buckets, for %v, under\n%s", t.workers, t.buckets, t.length, t.policy)
	t.listen()
	return t
}

func whole(count int) amount.Amount { return amount.Amount(count) * amount.One }

func someMaximum(w *world, l *limit) amount.Amount {
	return whole(between(w, min(l.most, 1+l.most/5), l.most))
}

func (t *trial) populate() {
	for i := range between(t.world, 1, 2) {
		a := t.addAccount(fmt.Sprintf("near%d", i), t.somePlan(), 2)
		t.accounts = append(t.accounts, a)
	}
	t.steady = t.addAccount("steady", vast, 1)
	t.wholeAPI = &account{id: owner.GlobalAccount, standings: []*standing{{plan: vast}}}
	for i := 0; t.buckets == 1 && i < 16; i++ {
		t.guests = append(t.guests, &account{id: fmt.Sprintf("guest%d", i), standings: []*standing{{plan: vast}}})
	}
	for range pick(t.world, 1, 2, 2, 3, 3) {
		t.startProxy()
	}
}

func (t *trial) startProxy() {
	t.addProxy(between(t.world, 0, 1000*time.Hour), between(t.world, -maxDrift, maxDrift))
}

func (t *trial) addAccount(id, plan string, keys int) *account {
	created, err := t.control.admin.CreateAccount(context.Background(), &adminv1.CreateAccountRequest{Id: id, Plan: plan})
	t.must(err)
	a := &account{id: id, standings: []*standing{firstStanding(plan, created.Account.Anchor.AsTime().UnixMicro())}}
	t.log("%s is on %s", id, plan)
	for range keys {
		made, err := t.control.admin.CreateKey(context.Background(), &adminv1.CreateKeyRequest{Account: id})
		t.must(err)
		number, _ := render.ParseKeyID(made.Key.Id) // The audit finds no usage under a wrong one.
		a.keys = append(a.keys, &key{id: number, secrets: []*secret{{text: made.Secret}}})
	}
	return a
}

func (t *trial) everybody() []*account {
	return append(append([]*account{t.steady}, t.accounts...), t.guests...)
}

func (t *trial) accountNamed(id string) *account {
	all := append(t.everybody(), t.wholeAPI)
	return all[slices.IndexFunc(all, func(a *account) bool { return a.id == id })]
}

// sometime runs something at a random moment before the healing.
func (t *trial) sometime(run func()) { t.after(between(t.world, 0, t.length-time.Second/10), run) }
