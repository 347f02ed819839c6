package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/proto/allot/admin/v1/adminv1connect"
)

const webhookSecretVariable = "ALLOT_WEBHOOK_SECRET"

func (a *app) webhooksCommand() *cobra.Command {
	var last uint
	var state string
	var resend []string
	var resendFailed bool
	cmd := a.remoteBilling("webhooks [ACCOUNT]", "Show webhooks and how their delivery has gone, newest first", func(ctx context.Context, billing billingClient, args []string) error {
		if resendFailed {
			if err := requireAccount(args); err != nil {
				return err
			}
			last, state = 0, "failed"
		}
		if len(resend) > 0 {
			if len(args) > 0 {
				return errors.New("--resend names a webhook by its id alone: leave ACCOUNT out")
			}
			return a.resendWebhooks(ctx, resend)
		}
		deliveries, err := readPages(last, func(size int32, token string) ([]*adminv1.Delivery, string, error) {
			page, err := billing.ListDeliveries(ctx, &adminv1.ListDeliveriesRequest{Account: optionalArg(args, 0), State: state, PageSize: size, PageToken: token})
			return page.GetDeliveries(), page.GetNextPageToken(), err
		})
		if err != nil {
			return err
		}
		if resendFailed && len(deliveries) == 0 {
			return a.say(&adminv1.ListDeliveriesResponse{}, "No webhook has failed, so there is nothing to send again.")
		}
		if resendFailed {
			return a.resendWebhooks(ctx, namesOf(deliveries, (*adminv1.Delivery).GetId))
		}
		return a.printDeliveries(deliveries)
	})
	cmd.Flags().UintVar(&last, "last", 100, "show this many, or all for 0")
	cmd.Flags().StringVar(&state, "state", "", "keep those that are pending, delivered or failed")
	cmd.Flags().StringArrayVar(&resend, "resend", nil, "send the failed webhook with this `ID` again (repeatable)")
	cmd.Flags().BoolVar(&resendFailed, "resend-failed", false, "send every failed webhook again, or every one of ACCOUNT")
	cmd.MarkFlagsMutuallyExclusive("resend", "resend-failed", "state")
	cmd.MarkFlagsMutuallyExclusive("resend", "resend-failed", "last")
	return cmd
}

// resendWebhooks goes on past one that is refused, so that it does not hold up the others.
func (a *app) resendWebhooks(ctx context.Context, ids []string) error {
	to, err := a.connect()
	if err != nil {
		return err
	}
	webhooks := adminv1connect.NewWebhookServiceClient(to.http, to.url, to.options, refuseUnknownFields())
	var queued []*adminv1.Delivery
	var failures []error
	for _, id := range ids {
		done, err := webhooks.ResendDelivery(ctx, &adminv1.ResendDeliveryRequest{Id: id})
		if err == nil {
			queued = append(queued, done.Delivery)
			continue
		}
		if failures = append(failures, errors.New(messageOf(err))); !isRefusal(err) {
			break
		}
	}
	if len(queued) > 0 || len(failures) == 0 {
		failures = append(failures, a.printDeliveries(queued))
	}
	return errors.Join(failures...)
}

func (a *app) printDeliveries(deliveries []*adminv1.Delivery) error {
	rows := table{{"RAISED", "ID", "TYPE", "ACCOUNT", "STATE", "ATTEMPTS", "LAST RESULT", "NEXT ATTEMPT"}}
	for _, d := range deliveries {
		rows.add(timeCell(d.RaisedAt), d.Id, d.Type, d.Account, d.State, numberCell(d.Attempts), d.LastResult, timeCell(d.NextAttemptAt))
	}
	return a.print(&adminv1.ListDeliveriesResponse{Deliveries: deliveries}, rows.withoutUnused("NEXT ATTEMPT"))
}
