package cli

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (a *app) accountScheduled() *cobra.Command {
	return a.remote("scheduled [ACCOUNT]", "List the scheduled changes that wait or have failed", func(ctx context.Context, admin client, args []string) error {
		changes, err := scheduledChanges(ctx, admin, optionalArg(args, 0))
		if err != nil {
			return err
		}
		rows := table{{"ACCOUNT", "ID", "AT", "STATE", "ACTOR", "CHANGE", "FAILURE"}}
		for _, c := range changes {
			state := "waiting"
			if c.Failure != "" {
				state = "failed"
			}
			rows.add(c.Account, numberCell(c.Id), dueText(c), state, c.Actor, c.Description, c.Failure)
		}
		return a.print(&adminv1.ListScheduledChangesResponse{Changes: changes}, rows.withoutUnused("FAILURE"))
	})
}

func (a *app) accountCancel() *cobra.Command {
	return a.remote("cancel ACCOUNT ID", "Remove a scheduled change that waits or has failed", func(ctx context.Context, admin client, args []string) error {
		id, err := strconv.ParseInt(args[1], 10, 64)
		if err != nil {
			return fmt.Errorf("%q is not a change's id, which is a number\nTo list them: %s", args[1], commandLine("account scheduled", args[:1]))
		}
		done, err := admin.CancelScheduledChange(ctx, &adminv1.CancelScheduledChangeRequest{Account: args[0], Id: id})
		if err != nil {
			return err
		}
		return a.say(done, "Cancelled change %d for %s: %s", id, dueText(done.Change), done.Change.GetDescription())
	})
}

func (a *app) noteScheduledChanges(ctx context.Context, admin client, account string) error {
	changes, err := scheduledChanges(ctx, admin, account)
	if errors.Is(err, errOlderServer) {
		return nil // It schedules nothing.
	}
	for _, c := range changes {
		if c.Failure == "" {
			a.note("Change %d waits for %s: %s\n  To cancel it: %s", c.Id, dueText(c), c.Description, cancelCommand(c))
		} else {
			a.note("Change %d failed at %s, and changed nothing: %s\n  The cause: %s\n  To remove it: %s", c.Id, dueText(c), c.Description, c.Failure, cancelCommand(c))
		}
	}
	return err
}

func scheduledChanges(ctx context.Context, admin client, account string) ([]*adminv1.ScheduledChange, error) {
	return readPages(0, func(size int32, token string) ([]*adminv1.ScheduledChange, string, error) {
		page, err := admin.ListScheduledChanges(ctx, &adminv1.ListScheduledChangesRequest{Account: account, PageSize: size, PageToken: token})
		return page.GetChanges(), page.GetNextPageToken(), err
	})
}

func dueText(c *adminv1.ScheduledChange) string {
	if c.GetAtPeriodEnd() {
		return timeCell(c.At) + " (the period's end)"
	}
	return timeCell(c.GetAt())
}

func cancelCommand(c *adminv1.ScheduledChange) string {
	return commandLine("account cancel", []string{c.Account, numberCell(c.Id)})
}
