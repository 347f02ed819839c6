package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/allotproxy/allot/controlplane/internal/stripe"
	"github.com/allotproxy/allot/controlplane/server"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/proto/allot/admin/v1/adminv1connect"
)

const stripeKeyVariable = "ALLOT_STRIPE_KEY"

type stripeClient = adminv1connect.StripeServiceClient

func stripeFlags(cmd *cobra.Command, options *server.Options) {
	flags := cmd.Flags()
	flags.StringVar(&options.StripeMode, "stripe-mode", "pending",
		"with $"+stripeKeyVariable+" set, `MODE` pending leaves items for the customer's next invoice, and invoice creates one")
	flags.IntVar(&options.StripeRate, "stripe-rate", stripe.DefaultRate, "the most `REQUESTS` a second that this replica makes to Stripe")
	flags.StringVar(&options.StripeURL, "stripe-url", "https://api.stripe.com", "the `URL` of Stripe's API")
}

func (a *app) stripeCommand() *cobra.Command {
	return group("stripe", "Show and steer the invoice items that go to Stripe", a.stripeList(), a.stripeSend(), a.stripeRetry())
}

func (a *app) remoteStripe(use, short string, run func(ctx context.Context, service stripeClient, args []string) error) *cobra.Command {
	return a.remote(use, short, func(ctx context.Context, _ client, args []string) error {
		to, err := a.connect()
		if err != nil {
			return err
		}
		return run(ctx, adminv1connect.NewStripeServiceClient(to.http, to.url, to.options, refuseUnknownFields()), args)
	})
}

func (a *app) stripeList() *cobra.Command {
	var last uint
	var state string
	cmd := a.remoteStripe("list [ACCOUNT]", "Show what was sent, what waits, and what failed and why, newest first", func(ctx context.Context, service stripeClient, args []string) error {
		batches, err := readPages(last, func(size int32, token string) ([]*adminv1.StripeBatch, string, error) {
			page, err := service.ListStripeBatches(ctx, &adminv1.ListStripeBatchesRequest{Account: optionalArg(args, 0), State: state, PageSize: size, PageToken: token})
			return page.GetBatches(), page.GetNextPageToken(), err
		})
		if err != nil {
			return err
		}
		if err := a.print(&adminv1.ListStripeBatchesResponse{Batches: batches}, progressTable(batches)); err != nil || a.json {
			return err
		}
		return a.footnotes(batchNotes(batches))
	})
	cmd.Flags().UintVar(&last, "last", 100, "show this many batches, or all for 0")
	cmd.Flags().StringVar(&state, "state", "", "keep the batches that are pending, sent or failed")
	return cmd
}

func batchNotes(batches []*adminv1.StripeBatch) (notes []string) {
	for _, b := range batches {
		if b.Note != "" {
			notes = append(notes, fmt.Sprintf("Statement %d of %s: %s.", b.Statement, b.Account, b.Note))
		}
	}
	return notes
}

func progressTable(batches []*adminv1.StripeBatch) table {
	rows := table{{"ACCOUNT", "STATEMENT", "LINE", "CUSTOMER", "AMOUNT", "STATE", "IN STRIPE", "NEXT ATTEMPT", "NOTE"}}
	for _, b := range batches {
		for _, item := range b.Items {
			next := b.NextAttemptAt
			if item.StripeItemId != "" {
				next = nil
			}
			rows.add(b.Account, numberCell(b.Statement), numberCell(item.Line), cmp.Or(item.StripeCustomerId, b.StripeCustomerId), item.Amount+" "+b.Currency,
				item.State, item.StripeItemId, timeCell(next), item.Note)
		}
		// A batch that is sent has no invoice of this customer's if all its items stayed with a former one.
		if b.CreatesInvoice && (b.State != "sent" || b.StripeInvoiceId != "") {
			rows.add(b.Account, numberCell(b.Statement), "invoice", b.StripeCustomerId, "", b.State, b.StripeInvoiceId, timeCell(b.NextAttemptAt), b.Failure)
		}
	}
	return rows.withoutUnused("NEXT ATTEMPT", "NOTE")
}

func (a *app) stripeSend() *cobra.Command {
	request := &adminv1.SendToStripeRequest{}
	cmd := a.remoteStripe("send [ACCOUNT] [STATEMENT...]", "Send statements that were not sent when they turned final", func(ctx context.Context, service stripeClient, args []string) error {
		request.Account = optionalArg(args, 0)
		if err := requireAccount(args); err != nil {
			return err
		}
		for _, text := range args[min(1, len(args)):] {
			number, err := statementNumber(text)
			if err != nil {
				return err
			}
			request.Statements = append(request.Statements, number)
		}
		all := &adminv1.SendToStripeResponse{}
		for {
			page, err := service.SendToStripe(ctx, request)
			if err != nil {
				return err
			}
			all.Batches, all.Skipped = append(all.Batches, page.Batches...), append(all.Skipped, page.Skipped...)
			if request.PageToken = page.NextPageToken; request.PageToken == "" {
				return a.printPlanned(all, request.DryRun)
			}
		}
	})
	cmd.Long = cmd.Short + `.

Name an account's statements by their numbers, or pick them with --since.
A statement is never queued twice, so repeating the command is harmless.`
	cmd.Example = `  allot stripe send acme 3 4 --dry-run
  allot stripe send --since 2027-02-01
  allot stripe send acme --drafts --dry-run`
	flags := cmd.Flags()
	flags.Var(timeFlag{&request.Since}, "since", "pick the statements that turned final at or after this time")
	flags.Var(timeFlag{&request.Until}, "until", "with --since, leave out those that turned final at or after this time")
	flags.BoolVar(&request.Drafts, "drafts", false, "with --dry-run, pick the account's drafts")
	flags.BoolVar(&request.DryRun, "dry-run", false, "show the items, and send nothing")
	return cmd
}

// requireAccount keeps a script whose variable came out empty from acting on every account.
func requireAccount(args []string) error {
	if len(args) > 0 && args[0] == "" {
		return errors.New("ACCOUNT is empty: name an account, or leave it out to mean all of them")
	}
	return nil
}

func statementNumber(text string) (int32, error) {
	number, err := strconv.ParseInt(text, 10, 32)
	if err != nil || number < 1 {
		return 0, fmt.Errorf("%q is not a statement's number, as allot statements lists it", text)
	}
	return int32(number), nil
}

func (a *app) printPlanned(answer *adminv1.SendToStripeResponse, dryRun bool) error {
	rows := table{{"ACCOUNT", "STATEMENT", "LINE", "CUSTOMER", "INVOICE", "AMOUNT", "MINOR UNITS", "FROM", "THROUGH", "DESCRIPTION", "NOTE"}}
	for _, b := range answer.Batches {
		invoice := "next"
		if b.CreatesInvoice {
			invoice = "new"
		}
		for _, item := range b.Items {
			rows.add(b.Account, statementCell(b.Statement), numberCell(item.Line), b.StripeCustomerId, invoice, item.Amount+" "+b.Currency,
				numberCell(item.MinorUnits), timeCell(item.PeriodStart), timeCell(item.PeriodEnd), item.Description, item.Note)
		}
	}
	items := counted(len(rows)-1, "item")
	if err := a.print(answer, rows.withoutUnused("NOTE")); err != nil {
		return err
	}
	for _, skipped := range answer.Skipped {
		a.note("Skipped statement %s of %s: %s.", statementCell(skipped.Statement), skipped.Account, skipped.Reason)
	}
	if dryRun {
		a.note("Dry run, so nothing was queued. It found %s.", items)
	} else {
		a.note("Queued %s. To follow them: allot stripe list", items)
	}
	return nil
}

func statementCell(number int32) string {
	if number == 0 {
		return "draft"
	}
	return numberCell(number)
}

func (a *app) stripeRetry() *cobra.Command {
	return a.remoteStripe("retry [ACCOUNT] [STATEMENT]", "Send failed items again, once their cause is fixed", func(ctx context.Context, service stripeClient, args []string) (err error) {
		request := &adminv1.RetryStripeBatchesRequest{Account: optionalArg(args, 0)}
		if len(args) > 1 {
			request.Statement, err = statementNumber(args[1])
		}
		if err := cmp.Or(requireAccount(args), err); err != nil {
			return err
		}
		done, err := service.RetryStripeBatches(ctx, request)
		if err != nil {
			return err
		}
		return a.say(done, "Failed batches queued again: %d", done.Queued)
	})
}
