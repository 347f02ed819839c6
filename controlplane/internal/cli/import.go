package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	"github.com/allotproxy/allot/controlplane/internal/transfer"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const progressInterval = 2 * time.Second

func (a *app) accountImport() *cobra.Command {
	var options transfer.Options
	var dryRun bool
	cmd := a.remote("import FILE", "Create or update accounts, usage and keys from CSV or JSON Lines", func(ctx context.Context, admin client, args []string) error {
		file, err := a.readImport(ctx, admin, args[0], options)
		if err != nil {
			return err
		}
		// A file with faults is still checked by the control plane, so that one run names them all.
		request := &adminv1.ImportAccountsRequest{Accounts: file.Accounts, DryRun: dryRun || len(file.Faults) > 0}
		done, err := a.sendImport(ctx, admin, request)
		if faults := slices.Concat(file.Faults, importFaults(err)); len(faults) > 0 {
			return a.reportImportFaults(args[0], faults)
		}
		if err != nil {
			return err
		}
		if done.UsageSkipped > 0 {
			a.note("Left out %s of usage from a period that has ended, or that a new anchor has cut short. What that period had counted is billed with it.\n"+
				"  Give current usage an as_of column. If a new anchor began the open period, add to it with allot correct.", counted(done.UsageSkipped, "figure"))
		}
		a.noteIgnoredUsage(args[0], done)
		var ignored string
		if done.UsageIgnored > 0 {
			ignored = "; " + counted(done.UsageIgnored, "figure") + " of usage ignored"
		}
		outcome := "Imported"
		if dryRun {
			outcome = "Dry run, so nothing changed. Would import"
		}
		return a.say(done, "%s %s: %d new, %d updated, %d unchanged; %s%s.", outcome, counted(len(file.Accounts), "account"),
			done.AccountsCreated, done.AccountsUpdated, done.AccountsUnchanged, counted(done.KeysCreated, "new key"), ignored)
	})
	cmd.Long = cmd.Short + `.

FILE may be - for standard input. If any row is bad, nothing changes. Running it
again is harmless. Clear keys are hashed here, and never sent: only the first
few characters of a long one are, to recognise it by.

Columns: account, name, plan, anchor, renewed_at, status, max.LIMIT, used.LIMIT,
as_of; and for the row's key: key or key_sha256, key_internal, key_revoked,
key_expires_at, key_routes, key_prefix, key_id, label.NAME, key_max.LIMIT,
key_used.LIMIT. An account has a row for each key.`
	flags := cmd.Flags()
	flags.BoolVar(&dryRun, "dry-run", false, "check the file and count the changes, and make none")
	flags.StringArrayVar(&options.Ignore, "ignore-column", nil, "skip the column of this `NAME` (repeatable)")
	flags.StringVar(&options.Decimal, "decimal", "", "the decimal `MARK`, point or comma, where 1.234 could be either")
	flags.StringVar(&options.DateOrder, "date-order", "", "the `ORDER` of dates such as 01/02/2027: dmy or mdy")
	flags.StringVar(&options.Encoding, "encoding", "", "the `CODEPAGE` of a file that is not Unicode, such as windows-1252")
	return cmd
}

func (a *app) readImport(ctx context.Context, admin client, path string, options transfer.Options) (transfer.File, error) {
	data, err := a.readFile(path, transfer.MaxFileBytes)
	if err != nil {
		return transfer.File{}, err
	}
	inForce, err := admin.GetPolicy(ctx, &adminv1.GetPolicyRequest{})
	if err != nil {
		return transfer.File{}, err
	}
	options.Limits = namesOf(inForce.Limits, (*adminv1.Limit).GetName)
	options.Plans = namesOf(inForce.Plans, (*adminv1.Plan).GetName)
	options.Progress = func(rows int) { a.note("Read %d rows", rows) }
	file, err := transfer.Read(data, options)
	if err != nil {
		return file, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

// readFile reads standard input for "-". It stops one byte past `most`, for its caller to refuse.
func (a *app) readFile(path string, most int64) ([]byte, error) {
	source := a.Stdin
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer file.Close()
		source = file
	}
	return io.ReadAll(io.LimitReader(source, most+1))
}

// sendImport shows signs of life while it waits. The import is one transaction, so no part of it
// is done before the whole.
func (a *app) sendImport(ctx context.Context, admin client, request *adminv1.ImportAccountsRequest) (done *adminv1.ImportAccountsResponse, err error) {
	doing := "Writing " + counted(len(request.Accounts), "account")
	if request.DryRun {
		doing = "Checking " + counted(len(request.Accounts), "account")
	}
	a.note("%s", doing)
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		done, err = admin.ImportAccounts(ctx, request)
	}()
	for start := time.Now(); ; {
		select {
		case <-answered:
			return done, err
		case <-time.After(progressInterval):
			a.note("%s (%s)", doing, time.Since(start).Round(time.Second))
		}
	}
}

func importFaults(err error) []*adminv1.ImportFault {
	var failure *connect.Error
	if !errors.As(err, &failure) {
		return nil
	}
	for _, detail := range failure.Details() {
		message, _ := detail.Value() // A detail that cannot be read leaves the error's own message.
		if all, ok := message.(*adminv1.ImportFaults); ok {
			return all.Faults
		}
	}
	return nil
}

func (a *app) reportImportFaults(path string, faults []*adminv1.ImportFault) error {
	transfer.SortFaults(faults)
	if a.json {
		if err := a.printMessage(&adminv1.ImportFaults{Faults: faults}); err != nil {
			return err
		}
	} else {
		for _, fault := range faults {
			a.note("%s: row %d: %s", path, fault.Row, fault.Message)
		}
	}
	return fmt.Errorf("%s, so nothing was imported", counted(len(faults), "fault"))
}
