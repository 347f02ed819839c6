package sim

import (
	"fmt"
	"strings"
	"time"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// describedSync shows a request, or with a response that, and costs nothing without a trace.
type describedSync struct {
	request  *edgev1.SyncRequest
	response *edgev1.SyncResponse
}

func (d describedSync) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "policy %d, %d lookups", d.request.PolicyVersion, len(d.request.Lookups))
	for i, batch := range d.request.Batches {
		fmt.Fprintf(&text, "\n              %s/%x v%d seq %d", batch.Account, batch.Key>>48, batch.AccountVersion, batch.Sequence)
		if d.response != nil && d.response.Receipts[i].Stale {
			text.WriteString(" stale")
		}
		for j, report := range batch.Reports {
			fmt.Fprintf(&text, " [%s@%d ", limitName(report.Limit), report.PeriodStartUs/1000%1_000_000)
			if d.response == nil {
				describeReport(&text, report)
			} else {
				describeLease(&text, d.response.Receipts[i].Leases[j])
			}
			text.WriteString("]")
		}
	}
	return text.String()
}

func describeReport(text *strings.Builder, report *edgev1.Report) {
	spent := report.Spent
	for _, tally := range report.Tallies {
		spent += tally.Amount
	}
	fmt.Fprintf(text, "spent %v keep %v least %v need %v want %v", amount.Amount(spent),
		amount.Amount(report.Keep), amount.Amount(report.Least), amount.Amount(report.Need), amount.Amount(report.Want))
	for _, hold := range report.Holds {
		fmt.Fprintf(text, " hold %s=%v", hold.Id, amount.Amount(hold.Amount))
	}
}

func describeLease(text *strings.Builder, lease *edgev1.Lease) {
	fmt.Fprintf(text, "held %v used %v", amount.Amount(lease.Held), amount.Amount(lease.Used))
	if lease.Granted > 0 {
		fmt.Fprintf(text, " granted %v", amount.Amount(lease.Granted))
	}
	if lease.RetryInUs > 0 {
		fmt.Fprintf(text, " retry in %v", time.Duration(lease.RetryInUs)*time.Microsecond)
	}
	if lease.Recalling {
		text.WriteString(" recalling")
	}
}

type describedNews struct{ news *edgev1.WatchResponse }

func (d describedNews) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "epoch %s cursor %d policy %d drain %t", d.news.Epoch, d.news.Cursor, d.news.PolicyVersion, d.news.Drain)
	for _, change := range d.news.Changes {
		if change.Account != nil {
			fmt.Fprintf(&text, " [%s v%d]", change.Account.Id, change.Account.Version)
		}
		for _, holder := range change.Recalls {
			fmt.Fprintf(&text, " [recall %s/%x]", holder.Account, holder.Key>>48)
		}
	}
	return text.String()
}
