package cli

import (
	"context"
	"encoding/json"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (a *app) historyCommand() *cobra.Command {
	request := &adminv1.GetUsageHistoryRequest{}
	cmd := a.remote("history ACCOUNT", "Show an account's past usage by key, route, hour and dimension", func(ctx context.Context, admin client, args []string) error {
		request.Account = args[0]
		history, err := admin.GetUsageHistory(ctx, request)
		if err != nil {
			return err
		}
		if len(history.Rows) == 0 && request.Limit != "" {
			a.noteUnrecorded(ctx, admin, request.Account, request.Limit)
		}
		if a.json {
			return a.printHistoryJSON(history)
		}
		return a.printTable(historyTable(history, dimensionsAmong(request.By)))
	})
	cmd.Example = "  allot history acme --by key,hour --since 2027-01-01\n  allot history acme --by model,day"
	flags := cmd.Flags()
	flags.StringSliceVar(&request.By, "by", []string{"route"}, "split usage by `PARTS`: any of key, route, hour or day, and the names of dimensions")
	flags.StringVar(&request.Limit, "limit", "", "keep one `LIMIT`")
	flags.StringVar(&request.KeyId, "key", "", "keep one `KEY_ID`")
	flags.Var(timeFlag{&request.Since}, "since", "keep the hours from this time")
	flags.Var(timeFlag{&request.Until}, "until", "keep the hours before this time")
	return cmd
}

// noteUnrecorded says why a limit has no history, unless it is a quota that was only not used.
func (a *app) noteUnrecorded(ctx context.Context, admin client, account, limit string) {
	usage, err := admin.GetUsage(ctx, &adminv1.GetUsageRequest{Account: account})
	if err != nil {
		return // The history itself is whole.
	}
	switch i := slices.IndexFunc(usage.Limits, func(c *adminv1.Counter) bool { return c.Name == limit }); {
	case i < 0:
		a.note("History is kept only for quotas that count by account or by key.")
	case usage.Limits[i].Kind != "quota":
		a.note("History is kept only for quotas, and %s is not one. To see where it stands now, run: %s", limit, commandLine("usage", []string{account}))
	}
}

// dimensionsAmong gives the names that are not built in, once each, in the order given.
func dimensionsAmong(parts []string) (names []string) {
	for _, part := range parts {
		if !slices.Contains([]string{"key", "route", "hour", "day"}, part) && !slices.Contains(names, part) {
			names = append(names, part)
		}
	}
	return names
}

func historyTable(history *adminv1.GetUsageHistoryResponse, dimensions []string) table {
	rows := table{slices.Concat([]string{"START", "LIMIT", "KEY", "ROUTE"}, namesOf(dimensions, strings.ToUpper), []string{"USED", "REQUESTS", "WOULD REFUSE"})}
	for _, row := range history.Rows {
		rows.add(slices.Concat(
			[]string{timeCell(row.Start), row.Limit, row.KeyId, row.Route},
			namesOf(dimensions, func(name string) string { return row.Dimensions[name] }),
			[]string{row.Used, numberCell(row.Requests), numberCell(row.ShadowRefusals)})...)
	}
	return rows.withoutUnused("START", "KEY", "ROUTE", "WOULD REFUSE")
}

// printHistoryJSON leaves `dimensions` out unless some were asked for, so that scripts which compare whole rows keep working.
func (a *app) printHistoryJSON(history *adminv1.GetUsageHistoryResponse) error {
	encoded, err := messageJSON(history)
	if err != nil {
		return err
	}
	return a.printJSON(json.RawMessage(noDimensions.ReplaceAll(encoded, nil)))
}

// noDimensions cannot match inside a string, whose quotes are escaped.
var noDimensions = regexp.MustCompile(`,\s*"dimensions":\s*\{\}`)
