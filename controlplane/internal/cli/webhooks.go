package cli

import (
	"context"

	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const webhookSecretVariable = "ALLOT_WEBHOOK_SECRET"

func (a *app) webhooksCommand() *cobra.Command {
	var last uint
	var state string
	cmd := a.remoteBilling("webhooks [ACCOUNT]", "Show webhooks and how their delivery has gone, newest first", func(ctx context.Context, billing billingClient, args []string) error {
		deliveries, err := readPages(last, func(size int32, token string) ([]*adminv1.Delivery, string, error) {
			page, err := billing.ListDeliveries(ctx, &adminv1.ListDeliveriesRequest{Account: optionalArg(args, 0), State: state, PageSize: size, PageToken: token})
			return page.GetDeliveries(), page.GetNextPageToken(), err
		})
		if err != nil {
			return err
		}
		rows := table{{"RAISED", "ID", "TYPE", "ACCOUNT", "STATE", "ATTEMPTS", "LAST RESULT", "NEXT ATTEMPT"}}
		for _, d := range deliveries {
			rows.add(timeCell(d.RaisedAt), d.Id, d.Type, d.Account, d.State, numberCell(d.Attempts), d.LastResult, timeCell(d.NextAttemptAt))
		}
		return a.print(&adminv1.ListDeliveriesResponse{Deliveries: deliveries}, rows.withoutUnused("NEXT ATTEMPT"))
	})
	cmd.Flags().UintVar(&last, "last", 100, "show this many, or all for 0")
	cmd.Flags().StringVar(&state, "state", "", "keep those that are pending, delivered or failed")
	return cmd
}
