package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"

	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// largestPage is the most that the service gives at once.
const largestPage = 1000

func (a *app) accountCommand() *cobra.Command {
	return group("account", "Manage accounts",
		a.accountCreate(),
		a.accountUpdate(),
		a.accountList(),
		a.accountShow(),
		a.accountScheduled(),
		a.accountCancel(),
		a.accountRenew(),
		a.remote("suspend ACCOUNT", "Answer an account's calls with 403", func(ctx context.Context, admin client, args []string) error {
			return a.printAccount(admin.SuspendAccount(ctx, &adminv1.SuspendAccountRequest{Id: args[0]}))
		}),
		a.remote("resume ACCOUNT", "End a suspension", func(ctx context.Context, admin client, args []string) error {
			return a.printAccount(admin.ResumeAccount(ctx, &adminv1.ResumeAccountRequest{Id: args[0]}))
		}),
		a.accountImport(),
		a.accountExport(),
	)
}

func (a *app) accountCreate() *cobra.Command {
	request := &adminv1.CreateAccountRequest{}
	anchor := &anchorFlag{timeFlag: timeFlag{&request.Anchor}}
	cmd := a.remote("create ID", "Add an account on a plan", func(ctx context.Context, admin client, args []string) error {
		request.Id = args[0]
		if err := a.printAccount(admin.CreateAccount(ctx, request)); err != nil || !anchor.differsFromUTCDay() {
			return err
		}
		usage, _ := admin.GetUsage(ctx, &adminv1.GetUsageRequest{Account: request.Id}) // Only the note needs it.
		a.noteAnchorDay(ctx, admin, anchor, usage.GetLimits())
		return nil
	})
	cmd.Example = "  allot account create acme --plan starter --anchor 2027-01-31T00:00:00Z --set units=250000"
	a.planFlag(cmd, &request.Plan, "the account's `PLAN`")
	cmd.Flags().Var(anchor, "anchor", "where anchored periods are counted from (default now)")
	cmd.Flags().StringVar(&request.Name, "name", "", "a `NAME` for people")
	overridesFlag(cmd, &request.Overrides)
	createDetailsFlags(cmd, request)
	require(cmd, "plan")
	return cmd
}

func (a *app) accountShow() *cobra.Command {
	return a.remote("show ACCOUNT", "Show an account", func(ctx context.Context, admin client, args []string) error {
		if err := a.printAccount(admin.GetAccount(ctx, &adminv1.GetAccountRequest{Id: args[0]})); err != nil || a.json {
			return err
		}
		return a.noteScheduledChanges(ctx, admin, args[0])
	})
}

func (a *app) accountRenew() *cobra.Command {
	var given string
	var cmd *cobra.Command
	cmd = a.remote("renew ACCOUNT", "Start new periods now, at zero", func(ctx context.Context, admin client, args []string) error {
		// A script whose payment id came out empty would renew again on every retry.
		if cmd.Flags().Changed("idempotency-key") && given == "" {
			return errors.New("--idempotency-key is empty: give a key, or leave the flag out to have one made up")
		}
		key := cmp.Or(given, rand.Text())
		done, err := admin.RenewAccount(ctx, &adminv1.RenewAccountRequest{Id: args[0], IdempotencyKey: key})
		if given == "" && errors.Is(err, errOlderServer) {
			// Nothing was renewed, and nobody asked for a key. A failure of this call must not promise a safe retry.
			return a.printAccount(admin.RenewAccount(ctx, &adminv1.RenewAccountRequest{Id: args[0]}))
		}
		if done.GetRepeated() {
			a.note("Already renewed under idempotency key %s. Nothing changed.", key)
		}
		return a.printAccount(done, withRetryAdvice(err, key))
	})
	cmd.Example = "  allot account renew acme --idempotency-key invoice-2041"
	idempotencyKeyFlag(cmd, &given)
	return cmd
}

func (a *app) accountList() *cobra.Command {
	request := &adminv1.ListAccountsRequest{PageSize: largestPage}
	cmd := a.remote("list", "List accounts", func(ctx context.Context, admin client, _ []string) error {
		all := &adminv1.ListAccountsResponse{}
		for {
			page, err := admin.ListAccounts(ctx, request)
			if err != nil {
				return err
			}
			all.Accounts = append(all.Accounts, page.Accounts...)
			if request.PageToken = page.NextPageToken; request.PageToken == "" {
				return a.print(all, accountTable(all.Accounts...))
			}
		}
	})
	cmd.Flags().StringVar(&request.Search, "search", "", "keep accounts whose id or name contains this `TEXT`")
	a.planFlag(cmd, &request.Plan, "keep accounts on this `PLAN`")
	return cmd
}

func (a *app) printAccount(answer interface{ GetAccount() *adminv1.Account }, err error) error {
	if err != nil {
		return err
	}
	return a.print(answer.GetAccount(), accountTable(answer.GetAccount()))
}

func accountTable(accounts ...*adminv1.Account) table {
	rows := table{{"ACCOUNT", "NAME", "PLAN", "STATUS", "ANCHOR", "OVERRIDES", "STRIPE CUSTOMER", "METADATA"}}
	for _, account := range accounts {
		status := "active"
		if account.Suspended {
			status = "suspended"
		}
		rows.add(account.Id, account.Name, account.Plan, status, timeCell(account.Anchor), pairsCell(account.Overrides),
			account.StripeCustomerId, pairsCell(account.Metadata))
	}
	return rows.withoutUnused("NAME", "STRIPE CUSTOMER", "METADATA")
}
