package cli

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/allotproxy/allot/controlplane/internal/billing"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/proto/allot/admin/v1/adminv1connect"
)

type billingClient = adminv1connect.BillingServiceClient

// remoteBilling is remote for a command that calls the billing service.
func (a *app) remoteBilling(use, short string, run func(ctx context.Context, billing billingClient, args []string) error) *cobra.Command {
	return a.remote(use, short, func(ctx context.Context, _ client, args []string) error {
		to, err := a.connect()
		if err != nil {
			return err
		}
		return run(ctx, adminv1connect.NewBillingServiceClient(to.http, to.url, to.options, refuseUnknownFields()), args)
	})
}

func (a *app) statementsCommand() *cobra.Command {
	var last uint
	cmd := a.remoteBilling("statements ACCOUNT", "Show an account's drafts and final statements, newest first", func(ctx context.Context, billing billingClient, args []string) (err error) {
		all := &adminv1.ListStatementsResponse{}
		all.Statements, err = readPages(last, func(size int32, token string) ([]*adminv1.Statement, string, error) {
			page, err := billing.ListStatements(ctx, &adminv1.ListStatementsRequest{Account: args[0], PageSize: size, PageToken: token})
			all.Drafts = append(all.Drafts, page.GetDrafts()...)
			return page.GetStatements(), page.GetNextPageToken(), err
		})
		if err != nil {
			return err
		}
		statements := slices.Concat(all.Drafts, all.Statements)
		if err := a.print(all, statementTable(statements)); err != nil || a.json {
			return err
		}
		return a.footnotes(creditNotes(statements))
	})
	cmd.Flags().UintVar(&last, "last", 12, "show this many final statements, or all for 0")
	return cmd
}

// statementTable gives each line the times of its stretch, where its period has several.
func statementTable(statements []*adminv1.Statement) table {
	rows := table{{
		"STATEMENT", "KIND", "FROM", "UNTIL", "LIMIT", "KEY", "PLAN", "INCLUDED",
		"USED BEFORE", "USED", "INTERNAL", "CREDITED", "PREPAID", "OVERAGE", "TIER", "UNIT PRICE", "AMOUNT",
	}}
	stretched := false
	for _, statement := range statements {
		for _, l := range statement.Lines {
			var price, amount string
			if l.Currency != "" {
				price, amount = l.UnitPrice+" per "+l.Per, l.Amount+" "+l.Currency
			}
			stretch := l.GetStretch()
			stretched = stretched || stretch != nil
			from, until := cmp.Or(stretch.GetStart(), l.PeriodStart), cmp.Or(stretch.GetEnd(), l.PeriodEnd)
			rows.add(statementCell(statement.Number), l.Kind, timeCell(from), timeCell(until), l.Limit, l.KeyId, l.Plan, l.Included,
				stretch.GetUsedBefore(), l.Used, l.Internal, stretch.GetCredited(), l.GetPrepaid(), l.Overage, billing.TierText(l.Tier), price, amount)
		}
	}
	if !stretched {
		rows = rows.without("PLAN")
	}
	return rows.withoutUnused("KEY", "USED BEFORE", "INTERNAL", "CREDITED", "PREPAID", "TIER")
}

func creditNotes(statements []*adminv1.Statement) (notes []string) {
	for _, statement := range statements {
		for _, m := range statement.Credits.GetLimits() {
			added := m.Bought + " bought"
			if cmp.Or(m.Adjusted, "0") != "0" {
				added += ", " + m.Adjusted + " adjusted"
			}
			notes = append(notes, fmt.Sprintf("Credits of %s from %s (%s): %s at the start, %s, %s used, %s expired, %s left",
				m.Limit, timeCell(statement.PeriodStart), statementCell(statement.Number), m.Opening, added, m.Used, m.Expired, m.Left))
		}
	}
	return notes
}

func (a *app) exportCommand() *cobra.Command {
	statements, usage := &adminv1.ExportStatementsRequest{}, &adminv1.ExportUsageRequest{}
	statementsCmd := a.billingExport("statements", "Write final statements, oldest first",
		func(ctx context.Context, billing billingClient, format, token string) (exportPage, error) {
			statements.Format, statements.PageToken = format, token
			return billing.ExportStatements(ctx, statements)
		})
	statementsCmd.Example = "  allot export statements january.csv --since 2027-02-01 --until 2027-03-01"
	flags := statementsCmd.Flags()
	flags.StringVar(&statements.Account, "account", "", "keep one `ACCOUNT`")
	flags.Var(timeFlag{&statements.Since}, "since", "keep those that turned final at or after this time")
	flags.Var(timeFlag{&statements.Until}, "until", "keep those that turned final before this time")
	flags.BoolVar(&statements.StretchColumns, "stretch-columns", false, "add stretch_start, stretch_end, used_before and credited to a CSV file")
	flags.BoolVar(&statements.PriceColumns, "price-columns", false, "add prepaid, tier_above and tier_up_to to a CSV file")

	usageCmd := a.billingExport("usage", "Write metered usage by account, hour, limit, key and route",
		func(ctx context.Context, billing billingClient, format, token string) (exportPage, error) {
			usage.Format, usage.PageToken = format, token
			return billing.ExportUsage(ctx, usage)
		})
	flags = usageCmd.Flags()
	flags.StringVar(&usage.Account, "account", "", "keep one `ACCOUNT`")
	flags.Var(timeFlag{&usage.Since}, "since", "keep the hours from this time")
	flags.Var(timeFlag{&usage.Until}, "until", "keep the hours before this time")
	return group("export", "Write statements or usage history as CSV or JSON Lines", statementsCmd, usageCmd)
}

type exportPage interface {
	GetData() string
	GetNextPageToken() string
}

func (a *app) billingExport(name, short string, read func(ctx context.Context, billing billingClient, format, token string) (exportPage, error)) *cobra.Command {
	var flags exportFlags
	cmd := a.remoteBilling(name+" [FILE]", short, func(ctx context.Context, billing billingClient, args []string) error {
		path, format := optionalArg(args, 0), "csv"
		if asJSON, err := a.isJSON(flags, path); err != nil {
			return err
		} else if asJSON {
			format = "jsonl"
		}
		// An export may not fit in memory, and half of one must not pass for the whole.
		spool, err := os.CreateTemp("", "allot-export-")
		if err != nil {
			return err
		}
		defer os.Remove(spool.Name())
		defer spool.Close()
		for token, more := "", true; more; more = token != "" {
			page, err := read(ctx, billing, format, token)
			if err != nil {
				return err
			}
			if _, err := spool.WriteString(page.GetData()); err != nil {
				return err
			}
			token = page.GetNextPageToken()
		}
		if _, err := spool.Seek(0, io.SeekStart); err != nil {
			return err
		}
		return a.writeFile(path, func(w io.Writer) error {
			_, err := io.Copy(w, spool)
			return err
		})
	})
	flags.register(cmd)
	return cmd
}
