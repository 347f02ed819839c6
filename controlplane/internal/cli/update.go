package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const periodEnd = "period-end"

func (a *app) accountUpdate() *cobra.Command {
	request := &adminv1.UpdateAccountRequest{}
	anchor := &anchorFlag{timeFlag: timeFlag{&request.Anchor}}
	var cmd *cobra.Command
	cmd = a.remote("update ACCOUNT", "Change an account's plan, anchor, overrides, name or metadata, now or later", func(ctx context.Context, admin client, args []string) error {
		if cmd.Flags().Changed("plan") && request.Plan == "" {
			return errors.New("--plan is empty: name a plan, or leave the flag out to keep the current one")
		}
		request.Id = args[0]
		done, err := admin.UpdateAccount(ctx, request)
		if err != nil {
			return err
		}
		if err := a.printUpdate(request, done); err != nil {
			return err
		}
		a.noteKeptOverrides(request, done)
		a.noteAnchorDay(ctx, admin, anchor, done.GetEffect().GetLimitsAfter())
		if done.Scheduled == nil && !a.json {
			// An earlier cancellation would undo an upgrade. The change is made, so a failure to look is none of the command's.
			_ = a.noteScheduledChanges(ctx, admin, request.Id)
		}
		return nil
	})
	cmd.Long = cmd.Short + `.

The period's usage is kept, and so is what is owed for it: the new terms price
only what follows, unless you pass --reprice. Overrides outlast a change of plan.`
	cmd.Example = `  allot account update acme --plan scale --dry-run
  allot account update acme --plan scale --reprice --clear-overrides
  allot account update acme --plan free --at period-end`
	a.planFlag(cmd, &request.Plan, "the new `PLAN`; the period's usage is kept")
	flags := cmd.Flags()
	flags.Var(anchor, "anchor", "where anchored periods are counted from")
	overridesFlag(cmd, &request.Overrides)
	unsetFlag(cmd, &request.UnsetOverrides)
	flags.BoolVar(&request.ClearOverrides, "clear-overrides", false, "remove every override of the account that --set does not name")
	flags.Func("name", "the new `NAME` for people", func(name string) error {
		request.Name = &name
		return nil
	})
	flags.Func("at", "make the change later: at a `TIME`, or at "+periodEnd, func(text string) error { return setUpdateTime(request, text) })
	flags.BoolVar(&request.Reprice, "reprice", false, "price all usage of the open periods on the terms that this command leaves")
	flags.BoolVar(&request.DryRun, "dry-run", false, "show the caps and the bill before and after, and change nothing")
	updateDetailsFlags(cmd, request)
	cmd.MarkFlagsOneRequired("plan", "anchor", "set", "unset", "clear-overrides", "name", "reprice",
		"metadata", "unset-metadata", "stripe-customer", "unset-stripe-customer")
	return cmd
}

func setUpdateTime(request *adminv1.UpdateAccountRequest, text string) error {
	request.At, request.AtPeriodEnd = nil, strings.EqualFold(strings.TrimSpace(text), periodEnd)
	if request.AtPeriodEnd {
		return nil
	}
	if err := (timeFlag{&request.At}).Set(text); err != nil {
		return fmt.Errorf("%w; for the end of the open period, write %s", err, periodEnd)
	}
	return nil
}

func (a *app) printUpdate(request *adminv1.UpdateAccountRequest, done *adminv1.UpdateAccountResponse) error {
	switch change := done.Scheduled; {
	case !request.DryRun && change == nil:
		return a.printAccount(done, nil)
	case a.json:
		return a.printMessage(done)
	case request.DryRun:
		return a.printDryRun(done)
	default:
		return writeLines(a.Stdout, fmt.Sprintf("Scheduled change %d for %s: %s\nTo cancel it: %s",
			change.Id, dueText(change), change.Description, cancelCommand(change)))
	}
}

func (a *app) noteKeptOverrides(request *adminv1.UpdateAccountRequest, done *adminv1.UpdateAccountResponse) {
	var unset []string
	for _, kept := range done.GetEffect().GetKeptOverrides() {
		stays := fmt.Sprintf("%s=%s stays in force. The new plan gives %s.", kept.Limit, kept.Max, kept.PlanMax)
		if kept.KeyId == "" {
			a.note("The account's override %s", stays)
			unset = append(unset, "--unset", kept.Limit)
		} else {
			a.note("Key %s's override %s To remove it now: %s", kept.KeyId, stays, commandLine("key update", []string{kept.KeyId}, "--unset", kept.Limit))
		}
	}
	switch {
	case len(unset) == 0:
	case request.DryRun:
		a.note("To remove the account's overrides in the same change, add --clear-overrides.")
	case done.Scheduled != nil:
		a.note("To remove the account's overrides at that time, cancel the change and schedule it again with --clear-overrides.")
	case len(request.Overrides) > 0:
		// --clear-overrides would also remove those that this command has just set.
		a.note("To remove the account's overrides that stayed: %s", commandLine("account update", []string{request.Id}, unset...))
	default:
		a.note("To remove the account's overrides: %s", commandLine("account update", []string{request.Id}, "--clear-overrides"))
	}
}
