package sim

import (
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// wire is what a trial has seen pass between the proxies and the control plane.
type wire struct {
	// sequences has the latest batch of each holder that was settled, and that was acknowledged.
	settledUpTo, acknowledgedUpTo map[holder]uint64
	leases                        map[leaseID]lease
	// readings are the ledger's figures for quotas, in order of time.
	readings []reading
	// released are leases that went back to the pool without their proxy's word.
	released []reading
	// acknowledged is quotas' usage, and spent that of buckets and windows.
	acknowledged map[proxyLine]amount.Amount
	spent        map[line]amount.Amount
}

type holder struct {
	proxy   *proxy
	account string
	key     uint64
}

// line is an account's, or one key's, use of a limit.
type line struct {
	account string
	key     uint64
	limit   *limit
}

type proxyLine struct {
	proxy *proxy
	line
}

type leaseID struct {
	proxyLine
	startUS int64
}

type lease struct {
	held      amount.Amount
	expiresAt time.Duration
}

type reading struct {
	line
	startUS int64
	at      time.Duration
	amount  amount.Amount
}

func (t *trial) listen() {
	t.wire = wire{
		settledUpTo: map[holder]uint64{}, acknowledgedUpTo: map[holder]uint64{}, leases: map[leaseID]lease{},
		acknowledged: map[proxyLine]amount.Amount{}, spent: map[line]amount.Amount{},
	}
	t.network.settled, t.network.acknowledged = t.noteSettled, t.noteAcknowledged
	t.control.stepped = func() {
		for _, p := range t.proxies {
			if !latest(t.editions).deny && t.now-p.heardAt >= silence-sightingLag {
				t.noteReleased(p)
			}
		}
	}
}

func (t *trial) noteSettled(m *message, response *edgev1.SyncResponse) {
	for i, batch := range m.sync.Batches {
		who := holder{m.from.proxy, batch.Account, batch.Key}
		last := t.settledUpTo[who]
		if batch.Sequence < last {
			t.counts["overtaken batches"]++
			continue
		}
		t.settledUpTo[who] = batch.Sequence
		t.abuser.noteSettled(batch)
		if batch.Sequence > last {
			t.noteFunded(batch)
		}
		for j, report := range batch.Reports {
			answer, use := response.Receipts[i].Leases[j], line{batch.Account, batch.Key, limitOf(report.Limit)}
			t.leases[leaseID{proxyLine{who.proxy, use}, report.PeriodStartUs}] = lease{
				amount.Amount(answer.Held), t.now + time.Duration(answer.TtlUs)*time.Microsecond,
			}
			if report.Kind == edgev1.Kind_KIND_QUOTA && batch.Account != abuserID {
				t.readings = append(t.readings, reading{use, report.PeriodStartUs, t.now, amount.Amount(answer.Used + answer.Granted)})
			}
			if use.limit.funded {
				t.auditLease(use, answer)
			}
			if batch.Sequence > last {
				t.spent[use] += amount.Amount(report.Spent)
			}
			if answer.Recalling {
				t.counts["recalls"]++
			}
		}
	}
}

func (t *trial) noteAcknowledged(m *message) {
	for _, batch := range m.sync.Batches {
		who := holder{m.from.proxy, batch.Account, batch.Key}
		if batch.Sequence <= t.acknowledgedUpTo[who] {
			continue
		}
		t.acknowledgedUpTo[who] = batch.Sequence
		for _, report := range batch.Reports {
			for _, tally := range report.Tallies {
				if tally.Posting != edgev1.Posting_POSTING_KEY {
					t.acknowledged[proxyLine{who.proxy, line{batch.Account, tally.Key, limitOf(report.Limit)}}] += amount.Amount(tally.Amount)
				}
			}
		}
	}
}

func (t *trial) noteReleased(p *proxy) {
	for id, l := range t.leases {
		if id.proxy == p && l.held > 0 && id.account != abuserID {
			t.counts["released leases"]++
			t.released = append(t.released, reading{id.line, id.startUS, t.now, l.held})
			delete(t.leases, id)
		}
	}
}
