package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (a *app) usageCommand() *cobra.Command {
	return a.remote("usage ACCOUNT", "Show an account's counters, and what it owes so far", func(ctx context.Context, admin client, args []string) error {
		usage, err := admin.GetUsage(ctx, &adminv1.GetUsageRequest{Account: args[0]})
		if err != nil {
			return err
		}
		if err := a.print(usage, usageTable(usage.Limits)); err != nil || a.json {
			return err
		}
		return a.footnotes(usageNotes(usage))
	})
}

func usageNotes(usage *adminv1.GetUsageResponse) (notes []string) {
	for _, c := range usage.Limits {
		if sum := c.Credits; sum != nil {
			note := fmt.Sprintf("Credits of %s: %s bought, %s used, %s expired, %s left", c.Name, sum.Bought, sum.Used, sum.Expired, sum.Left)
			if sum.Debt != "0" {
				note += "; the next lot pays a debt of " + sum.Debt
			}
			notes = append(notes, note)
		}
	}
	if len(usage.Owed) > 0 {
		notes = append(notes, "Owed for the open periods: "+moneyCell(usage.Owed))
	}
	return notes
}

// footnotes follow a table, after an empty line.
func (a *app) footnotes(notes []string) error {
	if len(notes) == 0 {
		return nil
	}
	return writeLines(a.Stdout, "\n"+strings.Join(notes, "\n"))
}

func (a *app) globalCommand() *cobra.Command {
	return a.remote("global", "Show the counters of the whole API", func(ctx context.Context, admin client, _ []string) error {
		usage, err := admin.GetGlobalUsage(ctx, &adminv1.GetGlobalUsageRequest{})
		if err != nil {
			return err
		}
		return a.print(usage, usageTable(usage.Limits))
	})
}

func (a *app) valuesCommand() *cobra.Command {
	var size int32
	cmd := a.remote("values ACCOUNT LIMIT", `Show an account's busiest values under a limit with "by"`, func(ctx context.Context, admin client, args []string) error {
		list, err := admin.ListValues(ctx, &adminv1.ListValuesRequest{Account: args[0], Limit: args[1], Size: size})
		if err != nil {
			return err
		}
		rows := table{{"VALUE", "USED", "MAX", "REMAINING", "RESETS"}}
		for _, each := range list.Values {
			c := each.Counter
			rows.add(cmp.Or(each.Value, "(none)"), c.Used, c.Max, c.Remaining, timeCell(c.ResetsAt))
		}
		if err := a.print(list, rows); err != nil || a.json {
			return err
		}
		return writeLines(a.Stdout, fmt.Sprintf("\nThe account has %s, and can have %d.", counted(int(list.Count), "value"), list.MaxValues))
	})
	cmd.Flags().Int32Var(&size, "top", 20, "how many to show, up to 1000")
	return cmd
}

func usageTable(counters []*adminv1.Counter) table {
	rows := table{{"LIMIT", "KEY", "USED", "MAX", "GRANTED", "INCLUDED", "REMAINING", "CAP", "OVERAGE", "OWED", "CEILING", "OWED THERE", "WOULD REFUSE", "RESETS"}}
	for _, c := range counters {
		rows.add(c.Name, c.KeyId, c.Used, c.Max, c.Granted, c.Included, c.Remaining, c.Cap, c.Overage, moneyCell(c.Owed),
			c.Ceiling, moneyCell(c.OwedAtCeiling), numberCell(c.ShadowRefusals), timeCell(c.ResetsAt))
	}
	// Without a grant it would only repeat MAX.
	if !slices.ContainsFunc(counters, func(c *adminv1.Counter) bool { return c.Included != "" && c.Included != c.Max }) {
		rows = rows.without("INCLUDED")
	}
	return rows.withoutUnused("KEY", "GRANTED", "OVERAGE", "OWED", "CEILING", "OWED THERE", "WOULD REFUSE")
}
