package sim

import (
	"cmp"
	"context"
	"math"
	"strings"
	"testing"
	"time"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/proto/allot/admin/v1/adminv1connect"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

// These tests show that the audit can fail. Each plants a bug by rewriting messages, or sending its own.

type delivery = func(*edgev1.SyncRequest) *edgev1.SyncResponse

// catches requires that a planted bug makes some seed fail, and for the right reason.
//
// The search begins at a seed that is known to fail, and goes round. A change to the
// trials can make it longer, and `-v` then shows the seed to begin at.
func catches(t *testing.T, known uint64, complaint string, plant func(*world)) {
	t.Helper()
	catchesOn(t, "", known, complaint, plant)
}

// catchesOn has clients call one route, for a bug that few trials would meet.
func catchesOn(t *testing.T, route string, known uint64, complaint string, plant func(*world)) {
	t.Helper()
	t.Parallel()
	steer := func(w *world) { w.onlyRoute = route }
	const searched = 300
	for i := range uint64(searched) {
		seed := (known-1+i)%searched + 1
		if _, err := runTrial(seed, nil, func(w *world) { steer(w); plant(w) }); err != nil && strings.Contains(err.Error(), complaint) {
			t.Logf("seed %d: %v", seed, err)
			if _, err := runTrial(seed, nil, steer); err != nil {
				t.Fatalf("seed %d fails without the planted bug too: %v", seed, err)
			}
			return
		}
	}
	t.Fatalf("no seed failed with %q", complaint)
}

func TestCatchesAPlantedDoubleCount(t *testing.T) {
	catches(t, 1, "billed once", func(w *world) {
		planted := false
		// One batch arrives a second time under a new number, as if the ledger had forgotten the first.
		w.network.tamper = func(request *edgev1.SyncRequest, deliver delivery) *edgev1.SyncResponse {
			response := deliver(request)
			for _, batch := range request.Batches {
				if !planted && len(batch.Reports) > 0 && len(batch.Reports[0].Tallies) > 0 {
					again := &edgev1.Batch{
						Account: batch.Account, Key: batch.Key, Sequence: batch.Sequence + 1,
						AccountVersion: batch.AccountVersion, Reports: batch.Reports,
					}
					deliver(&edgev1.SyncRequest{Proxy: request.Proxy, PolicyVersion: request.PolicyVersion, Batches: []*edgev1.Batch{again}})
					planted = true
				}
			}
			return response
		}
	})
}

// rewriting changes every report before the control plane sees it, and every lease before the proxy does.
func rewriting(report func(*edgev1.Report), lease func(*edgev1.Report, *edgev1.Lease)) func(*world) {
	return func(w *world) {
		w.network.tamper = func(request *edgev1.SyncRequest, deliver delivery) *edgev1.SyncResponse {
			for _, batch := range request.Batches {
				for _, sent := range batch.Reports {
					report(sent)
				}
			}
			response := deliver(request)
			for i, batch := range request.Batches {
				for j, sent := range batch.Reports {
					lease(sent, response.Receipts[i].Leases[j])
				}
			}
			return response
		}
	}
}

func sameReport(*edgev1.Report)               {}
func sameLease(*edgev1.Report, *edgev1.Lease) {}

func TestCatchesAPlantedOverGrant(t *testing.T) {
	for kind, expected := range map[edgev1.Kind]struct {
		seed             uint64
		complaint, route string
	}{
		edgev1.Kind_KIND_QUOTA:     {3, "past its cap", ""},
		edgev1.Kind_KIND_GAUGE:     {1, "took seats", takeSeat},
		edgev1.Kind_KIND_BUCKET:    {69, "exact: burst", "GET /burst"},
		edgev1.Kind_KIND_WINDOW:    {15, "exact: recent", ""},
		edgev1.Kind_KIND_IN_FLIGHT: {6, "exact: streams", ""},
	} {
		t.Run(kind.String(), func(t *testing.T) {
			catchesOn(t, expected.route, expected.seed, expected.complaint, rewriting(sameReport, func(report *edgev1.Report, lease *edgev1.Lease) {
				if report.Kind == kind && report.Least > 0 {
					lease.Held += int64(amount.One)
				}
			}))
		})
	}
}

func TestCatchesPlantedForgivenDebt(t *testing.T) {
	catches(t, 25, "exact: paced", rewriting(func(report *edgev1.Report) {
		if report.Limit == terms.ID(paced.name) {
			report.Spent = min(report.Spent, int64(amount.One))
		}
	}, sameLease))
}

func TestCatchesAPlantedEarlyRefusal(t *testing.T) {
	catches(t, 1, "was refused at", rewriting(sameReport, func(report *edgev1.Report, lease *edgev1.Lease) {
		if report.Kind == edgev1.Kind_KIND_QUOTA && report.Least > 0 {
			lease.Used += int64(amount.One)
		}
	}))
}

func TestCatchesPlantedLostUsage(t *testing.T) {
	catches(t, 1, "billed once", rewriting(func(report *edgev1.Report) {
		if amount.Amount(report.Keep) > whole(1000) {
			report.Tallies = nil
		}
	}, sameLease))
}

// The proxy reports all that it should, so only the ledger's own figure can tell.
func TestCatchesAPlantedMiscountOfUntalliedUse(t *testing.T) {
	for l, seed := range map[*limit]uint64{perUser: 1, budget: 1} {
		t.Run(l.name, func(t *testing.T) {
			catchesOn(t, "GET /all", seed, "the ledger's "+l.name, func(w *world) {
				w.network.tamper = func(request *edgev1.SyncRequest, deliver delivery) *edgev1.SyncResponse {
					altered := &edgev1.SyncRequest{}
					body, err := request.MarshalVT()
					w.must(cmp.Or(err, altered.UnmarshalVT(body)))
					for _, batch := range altered.Batches {
						for _, report := range batch.Reports {
							if limitOf(report.Limit) == l {
								report.Spent = max(report.Spent-1, 0)
							}
						}
					}
					return deliver(altered)
				}
			})
		})
	}
}

func TestCatchesAPlantedChargeForARefusal(t *testing.T) {
	catches(t, 15, "all or nothing", rewriting(func(report *edgev1.Report) {
		if limitOf(report.Limit) == burst && report.Least > 0 {
			report.Spent++
		}
	}, sameLease))
}

func TestCatchesAPlantedHop(t *testing.T) {
	catches(t, 4, "no hop", rewriting(func(report *edgev1.Report) { report.Want = 0 }, sameLease))
}

func TestCatchesPlantedLateNews(t *testing.T) {
	catches(t, 16, "at once", func(w *world) {
		w.network.censor = func(news *edgev1.WatchResponse) {
			for _, change := range news.Changes {
				change.Account, change.RevokedKey = nil, 0
			}
		}
	})
}

func TestCatchesPlantedBackdatingOfLateReports(t *testing.T) {
	catches(t, 19, "and those terms admitted", rewriting(func(report *edgev1.Report) {
		for _, tally := range report.Tallies {
			// The ledger takes versions beyond its own for its latest.
			tally.AccountVersion, tally.PolicyVersion = math.MaxInt64, math.MaxInt64
		}
	}, sameLease))
}

func TestCatchesPlantedPricingOnOldTerms(t *testing.T) {
	catches(t, 41, "and those terms admitted", rewriting(func(report *edgev1.Report) {
		for _, tally := range report.Tallies {
			tally.PolicyVersion = 1
		}
	}, sameLease))
}

// meddler is an admin client that does something more with each immediate change of plan.
type meddler struct {
	adminv1connect.AdminServiceClient
	meddle func(*adminv1.UpdateAccountRequest)
}

func (m meddler) UpdateAccount(ctx context.Context, request *adminv1.UpdateAccountRequest) (*adminv1.UpdateAccountResponse, error) {
	if request.Plan != "" && request.At == nil && !request.AtPeriodEnd {
		m.meddle(request)
	}
	return m.AdminServiceClient.UpdateAccount(ctx, request)
}

func TestCatchesAPlantedReprice(t *testing.T) {
	t.Run("with the change", func(t *testing.T) {
		catches(t, 1, "priced once: a change of terms", func(w *world) {
			w.control.admin = meddler{w.control.admin, func(request *adminv1.UpdateAccountRequest) { request.Reprice = true }}
		})
	})
	// The bills are not being compared at that moment, so only the final audit can tell.
	t.Run("just after it", func(t *testing.T) {
		catches(t, 19, "and those terms admitted", func(w *world) {
			w.control.admin = meddler{w.control.admin, func(request *adminv1.UpdateAccountRequest) {
				w.after(time.Microsecond, func() {
					_, err := w.control.admin.UpdateAccount(context.Background(), &adminv1.UpdateAccountRequest{Id: request.Id, Reprice: true})
					w.must(err)
				})
			}}
		})
	})
}

// The usage is on the right terms, but one more unit of it is included.
func TestCatchesAPlantedGrant(t *testing.T) {
	catches(t, 19, "has an overage of", func(w *world) {
		w.after(time.Second, func() {
			if w.control.up() {
				_, err := w.control.admin.Grant(context.Background(), &adminv1.GrantRequest{
					Account: "near0", Limit: units.name, Amount: "1", Reason: "planted", IdempotencyKey: "planted",
				})
				w.must(err)
			}
		})
	})
}

// The first release put all of an entry's hold changes in one batch. It took the refusal of
// that for a failure, and sent the batch again in every call, so that all of them failed.
func TestCatchesAPlantedJam(t *testing.T) {
	catches(t, 27, "isolated", func(w *world) {
		jammed := map[*thread]bool{}
		w.network.fails = func(m *message) bool {
			jammed[m.from] = jammed[m.from] || m.sync.SizeVT() > holdIDBytes*holdsInRequest/4
			return jammed[m.from] && w.now < 8*time.Second
		}
	})
}

func TestCatchesPlantedLostReleases(t *testing.T) {
	catches(t, 27, "releases arrived", func(w *world) {
		w.network.tamper = func(request *edgev1.SyncRequest, deliver delivery) *edgev1.SyncResponse {
			for _, batch := range request.Batches {
				for _, report := range batch.Reports {
					report.Holds = report.Holds[:min(len(report.Holds), 500)]
				}
			}
			return deliver(request)
		}
	})
}
