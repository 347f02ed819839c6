package cli

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (a *app) usageCommand() *cobra.Command {
	return a.remote("usage ACCOUNT", "Show an account's counters, and what it owes so far", func(ctx context.Context, admin client, args []string) error {
		usage, err := admin.GetUsage(ctx, &adminv1.GetUsageRequest{Account: args[0]})
		if err != nil {
			return err
		}
		if err := a.print(usage, usageTable(usage.Limits)); err != nil || a.json || len(usage.Owed) == 0 {
			return err
		}
		return writeLines(a.Stdout, "\nOwed for the open periods: "+moneyCell(usage.Owed))
	})
}

func usageTable(counters []*adminv1.Counter) table {
	rows := table{{"LIMIT", "KEY", "USED", "MAX", "GRANTED", "INCLUDED", "REMAINING", "CAP", "OVERAGE", "OWED", "WOULD REFUSE", "RESETS"}}
	for _, c := range counters {
		rows.add(c.Name, c.KeyId, c.Used, c.Max, c.Granted, c.Included, c.Remaining, c.Cap, c.Overage, moneyCell(c.Owed),
			numberCell(c.ShadowRefusals), timeCell(c.ResetsAt))
	}
	// Without a grant it would only repeat MAX.
	if !slices.ContainsFunc(counters, func(c *adminv1.Counter) bool { return c.Included != "" && c.Included != c.Max }) {
		rows = rows.without("INCLUDED")
	}
	return rows.withoutUnused("KEY", "GRANTED", "OVERAGE", "OWED", "WOULD REFUSE")
}
