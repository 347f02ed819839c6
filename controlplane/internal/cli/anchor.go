package cli

import (
	"context"
	"regexp"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/policy"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// anchoredMonthsInUTC matches the Limit.period of a quota that resets on the anchor's UTC day. A zone would follow it.
var anchoredMonthsInUTC = regexp.MustCompile(`(month|year)s? from anchor$`)

// anchorFlag is a timeFlag that also keeps the offset that was written.
type anchorFlag struct {
	timeFlag
	written time.Time
}

func (f *anchorFlag) Set(text string) (err error) {
	if f.written, err = policy.ParseTimeWithOffset(text); err == nil {
		*f.at = timestamppb.New(f.written)
	}
	return err
}

func (f *anchorFlag) differsFromUTCDay() bool { return f.written.Day() != f.written.UTC().Day() }

// noteAnchorDay warns of quotas that will not reset on the day of the month that was written.
// The account is already saved, so a failure to look is none of the command's.
func (a *app) noteAnchorDay(ctx context.Context, admin client, anchor *anchorFlag, counters []*adminv1.Counter) {
	if !anchor.differsFromUTCDay() {
		return
	}
	inForce, _ := admin.GetPolicy(ctx, &adminv1.GetPolicyRequest{})
	for _, limit := range inForce.GetLimits() {
		i := slices.IndexFunc(counters, func(c *adminv1.Counter) bool { return c.Name == limit.Name })
		if i < 0 || !anchoredMonthsInUTC.MatchString(limit.Period) {
			continue
		}
		reset := counters[i].ResetsAt
		a.note("The anchor is on %s in UTC, and %s counts months in UTC, so it next resets at %s (%s).\n"+
			"  To reset on day %d in local time, give the quota a timezone in the policy.",
			anchor.written.UTC().Format("2 January"), limit.Name, timeCell(reset),
			reset.AsTime().In(anchor.written.Location()).Format(time.RFC3339), anchor.written.Day())
	}
}
