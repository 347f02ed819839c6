package billing_test

import (
	"os"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func TestScheduledChanges(t *testing.T) {
	runEach(t, priceList,
		aChangeIsMadeOnTime,
		aReportAfterDowntimeFindsTheChangeMade,
		aChangeFollowsThePeriodsEnd,
		aDryRunCountsTheChangesBeforeIt,
		badSchedulesAreRefused,
		aScheduledPlanCannotBeDropped,
		aChangeThatCannotBeMadeChangesNothing,
	)
}

func (b books) scheduled() []*adminv1.ScheduledChange {
	var all []*adminv1.ScheduledChange
	for request := (&adminv1.ListScheduledChangesRequest{PageSize: 1}); ; {
		page := planetest.Must(b.Admin.ListScheduledChanges(b.t.Context(), request))
		if all, request.PageToken = append(all, page.Changes...), page.NextPageToken; page.NextPageToken == "" {
			return all
		}
	}
}

func aChangeIsMadeOnTime(b books) {
	b.start("pro", "60000")
	done := b.update(&update{Plan: "free", AtPeriodEnd: true})
	effect := done.Effect
	planetest.Same(b.t, "the time, which is the longer quota's end", done.Scheduled.At.AsTime(), planetest.Time("2027-02-09 12:00"))
	planetest.Same(b.t, "the effect", []string{effect.LimitsAfter[0].Remaining, moneyText(effect.OwedAfter)}, []string{"1000", "50.00"})
	b.SetTime("2027-02-09 12:00")
	b.Pass(-time.Microsecond)
	b.Work()
	planetest.Same(b.t, "the plan just before", b.standing().Plan, "pro")
	b.WorkAt("2027-02-09 12:00")
	planetest.Same(b.t, "the plan on time", b.standing().Plan, "free")
	planetest.Same(b.t, "waiting", len(b.scheduled()), 0)

	// A proxy hears of it a moment later.
	b.Report(b.admitUnchanged("5"))
	b.WorkAt("2027-03-12 00:00")
	b.expect(
		"#1 Jan 10 12h to Feb 9 12h, 50.00 USD", "units on pro: 60000 of 10000, 50000 over 50.00",
		"#2 Feb 9 12h to Mar 11 12h", "units on free: 5 of 1000, 0 over")
}

func aReportAfterDowntimeFindsTheChangeMade(b books) {
	b.start("pro", "10000")
	b.update(&update{Plan: "scale", At: at("2027-01-15 00:00")})
	b.SetTime("2027-01-14 23:30")
	before := b.admitUnchanged("1000")
	b.SetTime("2027-01-15 01:30")
	b.Report(before, b.admitUnchanged("50000"))
	planetest.Same(b.t, "lines", b.stretches(), []string{
		"pro Jan 10 to Jan 15: 0 + 11000 of 10000, 1000 over, 0 credited, 1.00;",
		"scale Jan 15 to Feb 9: 11000 + 50000 of 100000, 0 over, 0 credited, 0.00;",
	})
}

func aChangeFollowsThePeriodsEnd(b books) {
	b.Create("acme", "pro")
	b.update(&update{Plan: "free", AtPeriodEnd: true})
	b.Pass(time.Hour)
	b.update(&update{Anchor: at("2027-01-25 00:00")})
	planetest.Same(b.t, "the time", b.scheduled()[0].At.AsTime(), planetest.Time("2027-01-25 00:00"))
	b.Pass(time.Hour)
	planetest.Must(b.Admin.RenewAccount(b.t.Context(), &adminv1.RenewAccountRequest{Id: "acme"}))
	b.Work()
	planetest.Same(b.t, "the plan after a renewal", b.standing().Plan, "free")
}

func aDryRunCountsTheChangesBeforeIt(b books) {
	b.start("pro", "60000")
	b.update(&update{Plan: "scale", At: at("2027-01-15 00:00")})
	effect := b.update(&update{Reprice: true, At: at("2027-01-16 00:00"), DryRun: true}).Effect
	planetest.Same(b.t, "the effect", []string{effect.LimitsBefore[0].Max, moneyText(effect.OwedBefore), moneyText(effect.OwedAfter)}, []string{"100000", "50.00", "0.00"})
	planetest.Same(b.t, "waiting", len(b.scheduled()), 1)
	planetest.Same(b.t, "the plan", b.standing().Plan, "pro")
	b.owes("50.00")
}

func badSchedulesAreRefused(b books) {
	b.Create("acme", "pro")
	tomorrow := at("2027-01-11 12:00")
	for mention, request := range map[string]*update{
		"in the past":         {Plan: "free", At: timestamppb.New(b.Now())},
		`did you mean "free"`: {Plan: "fre", At: tomorrow},
		`unknown limit "unit`: {Overrides: map[string]string{"unit": "1"}, At: tomorrow},
		"not both":            {Plan: "free", At: tomorrow, AtPeriodEnd: true},
		"nothing to reprice":  {Plan: "free", AtPeriodEnd: true, Reprice: true},
		"nothing to schedule": {At: tomorrow},
	} {
		_, err := b.tryUpdate(request)
		b.refused(err, mention)
	}
	planetest.Same(b.t, "waiting", len(b.scheduled()), 0)
	for i := range 32 {
		b.update(&update{Plan: "free", At: timestamppb.New(b.Now().Add(time.Duration(1+i) * time.Minute))})
	}
	_, err := b.tryUpdate(&update{Plan: "free", At: tomorrow})
	b.refused(err, "has 32 scheduled changes")
	planetest.Same(b.t, "waiting", len(b.scheduled()), 32)
}

func aScheduledPlanCannotBeDropped(b books) {
	faults := func() string {
		b.Work()
		return strings.Join(planetest.Must(b.Admin.GetPolicy(b.t.Context(), &adminv1.GetPolicyRequest{})).Faults, "\n")
	}
	b.Create("acme", "pro")
	change := b.update(&update{Plan: "open", AtPeriodEnd: true}).Scheduled
	planetest.Check(b.t, os.WriteFile(b.Options.PolicyFile, []byte(strings.Replace(priceList, "  open:  {units: unlimited}\n", "", 1)), 0o600))
	if got := faults(); !strings.Contains(got, `plan "open" is gone, but scheduled changes need it`) {
		b.t.Errorf("the faults are %q", got)
	}
	planetest.Must(b.Admin.CancelScheduledChange(b.t.Context(), &adminv1.CancelScheduledChangeRequest{Account: "acme", Id: change.Id}))
	planetest.Same(b.t, "the faults once it is cancelled", faults(), "")
}

func aChangeThatCannotBeMadeChangesNothing(b books) {
	b.Create("acme", "pro")
	b.update(&update{Plan: "free", Overrides: map[string]string{"daily": "9"}, At: at("2027-01-11 00:00")})
	b.update(&update{Overrides: map[string]string{"units": "7"}, At: at("2027-01-11 00:01")})
	b.UsePolicy(strings.ReplaceAll(priceList, "daily", "per_day"))
	b.WorkAt("2027-01-12 00:00")
	b.WorkAt("2027-01-13 00:00")
	usage, left := b.standing(), b.scheduled()
	planetest.Same(b.t, "the plan, and the later change", []string{usage.Plan, usage.Limits[0].Max}, []string{"pro", "7"})
	planetest.Same(b.t, "the failure", len(left) == 1 && strings.Contains(left[0].Failure, `unknown limit "daily"`), true)
	planetest.Same(b.t, "times logged", strings.Count(b.Log(), "a scheduled change could not be made"), 1)
}
