package sim

import (
	"context"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/proto/allot/admin/v1/adminv1connect"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// These tests plant bugs in lots, ceilings, prices and recorded usage.

// rewritingFunded changes the leases of the funded quotas.
func rewritingFunded(change func(*edgev1.Report, *edgev1.Lease)) func(*world) {
	return rewriting(sameReport, func(report *edgev1.Report, lease *edgev1.Lease) {
		if limitOf(report.Limit).funded {
			change(report, lease)
		}
	})
}

func TestCatchesAPlantedOverdraft(t *testing.T) {
	catches(t, 1, "and its valid lots", rewritingFunded(func(report *edgev1.Report, lease *edgev1.Lease) {
		if lease.Credits != nil && report.Least > 0 {
			lease.Held, lease.Used = lease.Held+int64(amount.One), lease.Used-int64(amount.One)
		}
	}))
}

func TestCatchesAPlantedLeaseThatOutlivesItsLot(t *testing.T) {
	lengthen := func(_ *edgev1.Report, lease *edgev1.Lease) { lease.TtlUs = (5 * time.Minute).Microseconds() }
	t.Run("as it is lent", func(t *testing.T) { catches(t, 1, "outlives a lot", rewritingFunded(lengthen)) })
	// The wire has been audited by then, so only the admissions can tell.
	t.Run("as it is spent", func(t *testing.T) {
		catches(t, 43, "and its valid lots", func(w *world) {
			settled := w.network.settled
			w.network.settled = func(m *message, response *edgev1.SyncResponse) {
				settled(m, response)
				for i, batch := range m.sync.Batches {
					for j, report := range batch.Reports {
						if limitOf(report.Limit).funded {
							lengthen(report, response.Receipts[i].Leases[j])
						}
					}
				}
			}
		})
	})
}

func TestCatchesAPlantedPassingOfACeiling(t *testing.T) {
	catches(t, 41, "past its allowance or ceiling", rewritingFunded(func(report *edgev1.Report, lease *edgev1.Lease) {
		if lease.CeilingShift += int64(amount.One); lease.Used > int64(whole(minutes.most)) && report.Least > 0 {
			lease.Held += int64(amount.One)
		}
	}))
}

func TestCatchesPlantedCreditThatCannotBeSpent(t *testing.T) {
	catches(t, 1, "to spend", rewritingFunded(func(_ *edgev1.Report, lease *edgev1.Lease) {
		if lease.Credits.GetLeft() > 0 {
			lease.Used += int64(amount.One)
		}
	}))
}

// A proxy that has refused for want of credit asks no more, so only the news can tell it of a lot.
func TestCatchesAPlantedLateTopUp(t *testing.T) {
	catches(t, 8, "to spend", func(w *world) {
		toppedUp := false
		w.control.admin = forger{w.control.admin, func(request proto.Message) {
			grant, ok := request.(*adminv1.GrantRequest)
			toppedUp = ok && (grant.NeverExpires || grant.ExpiresAt != nil)
		}}
		w.network.censor = func(news *edgev1.WatchResponse) {
			for _, change := range news.Changes {
				if toppedUp {
					change.Account = nil
				}
			}
		}
	})
}

// forger is an admin client that sends an altered copy of some requests.
type forger struct {
	adminv1connect.AdminServiceClient
	alter func(proto.Message)
}

func forged[T proto.Message](f forger, request T) T {
	request = proto.CloneOf(request)
	f.alter(request)
	return request
}

func (f forger) Grant(ctx context.Context, request *adminv1.GrantRequest) (*adminv1.GrantResponse, error) {
	return f.AdminServiceClient.Grant(ctx, forged(f, request))
}

func (f forger) UpdateAccount(ctx context.Context, request *adminv1.UpdateAccountRequest) (*adminv1.UpdateAccountResponse, error) {
	return f.AdminServiceClient.UpdateAccount(ctx, forged(f, request))
}

func (f forger) RecordUsage(ctx context.Context, request *adminv1.RecordUsageRequest) (*adminv1.RecordUsageResponse, error) {
	return f.AdminServiceClient.RecordUsage(ctx, forged(f, request))
}

func forging[T proto.Message](alter func(T)) func(*world) {
	return func(w *world) {
		w.control.admin = forger{w.control.admin, func(request proto.Message) {
			if wanted, ok := request.(T); ok {
				alter(wanted)
			}
		}}
	}
}

func TestCatchesAPlantedLateExpiry(t *testing.T) {
	catches(t, 30, "the credits of", forging(func(request *adminv1.GrantRequest) {
		if request.ExpiresAt != nil {
			request.ExpiresAt = timestamppb.New(request.ExpiresAt.AsTime().Add(time.Second))
		}
	}))
}

func TestCatchesAPlantedWrongPrice(t *testing.T) {
	catches(t, 17, "a unit at a time gives", forging(func(request *adminv1.UpdateAccountRequest) {
		for name, value := range request.Overrides {
			request.Overrides[name] = strings.Replace(value, " USD", "0 USD", 1)
		}
	}))
}

func TestCatchesAPlantedSecondRecording(t *testing.T) {
	catches(t, 1, "and the repeats are", func(w *world) {
		forging(func(request *adminv1.RecordUsageRequest) {
			for _, event := range request.Events {
				event.IdempotencyKey += "@" + w.now.String()
			}
		})(w)
	})
}

func TestCatchesAPlantedLossOfAnEventsDate(t *testing.T) {
	catches(t, 73, "were reported or recorded", forging(func(request *adminv1.RecordUsageRequest) {
		for _, event := range request.Events {
			event.At = nil
		}
	}))
}
