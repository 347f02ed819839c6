package admin

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"connectrpc.com/connect"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// faultsInMessage is how many faults the error's message spells out. Its detail has them all.
const faultsInMessage = 10

func (s *service) ImportAccounts(ctx context.Context, request *adminv1.ImportAccountsRequest) (*adminv1.ImportAccountsResponse, error) {
	var faults []ledger.RowFault
	records := make([]ledger.Record, 0, len(request.Accounts))
	for i, account := range request.Accounts {
		record, bad := readRecord(account, cmp.Or(int(account.Row), i+1))
		if faults = append(faults, bad...); len(bad) == 0 {
			records = append(records, record)
		}
	}
	result, err := s.Ledger.Import(ctx, actor(ctx), records, request.DryRun || len(faults) > 0)
	if err != nil {
		return nil, err
	}
	if faults = append(faults, result.Faults...); len(faults) > 0 {
		return nil, importRefusal(faults)
	}
	return &adminv1.ImportAccountsResponse{
		AccountsCreated:   int32(result.Created),
		AccountsUpdated:   int32(result.Updated),
		AccountsUnchanged: int32(result.Unchanged),
		KeysCreated:       int32(result.KeysCreated),
		UsageSkipped:      int32(result.UsageSkipped),
		UsageIgnored:      int32(result.UsageIgnored),
		Ignored: each(result.Ignored, func(u ledger.IgnoredUsage) *adminv1.IgnoredUsage {
			return &adminv1.IgnoredUsage{
				Row: int32(u.Row), Account: u.Account, Limit: u.Limit, KeyId: optionalKeyID(u.Key), Given: u.Given.String(), Used: u.Used.String(),
			}
		}),
	}, nil
}

func readRecord(account *adminv1.AccountRecord, row int) (record ledger.Record, faults []ledger.RowFault) {
	var p parser
	blame := func(row int) {
		for _, message := range p.faults {
			faults = append(faults, ledger.RowFault{Row: row, Message: message})
		}
		p.faults = nil
	}
	record = ledger.Record{
		Row: row, ID: account.Id, Used: p.usage(account.Used),
		RenewedUS: p.time("the renewal", account.RenewedAt), AsOfUS: p.time("as_of", account.AsOf),
		AccountEdit: ledger.AccountEdit{
			Plan: account.Plan, AnchorUS: p.optionalTime("the anchor", account.Anchor), Suspended: account.Suspended,
		},
	}
	p.accountOverrides(account.Overrides, &record.AccountEdit)
	if account.Name != "" {
		record.Name = &account.Name
	}
	if record.SetMetadata = account.Metadata; account.StripeCustomerId != "" {
		record.StripeCustomer = &account.StripeCustomerId
	}
	blame(row)
	for _, key := range account.Keys {
		keyRow := cmp.Or(int(key.Row), row)
		record.Keys = append(record.Keys, ledger.KeyRecord{
			Row: keyRow, Hash: p.hash(key.Sha256), ID: p.optionalKeyID(key.Id), Prefix: key.Prefix, Revoked: key.Revoked, Used: p.usage(key.Used),
			KeyEdit: ledger.KeyEdit{
				Internal: key.Internal, SetLabels: key.Labels, Set: p.maximums(key.Overrides),
				ExpiresUS: p.optionalTime("the key's expiry", key.ExpiresAt), Routes: key.Routes,
			},
		})
		blame(keyRow)
	}
	return record, faults
}

func importRefusal(faults []ledger.RowFault) error {
	slices.SortStableFunc(faults, func(a, b ledger.RowFault) int { return a.Row - b.Row })
	first := each(faults[:min(len(faults), faultsInMessage)], func(f ledger.RowFault) string { return fmt.Sprintf("row %d: %s", f.Row, f.Message) })
	if more := len(faults) - len(first); more > 0 {
		first = append(first, fmt.Sprintf("and %d more", more))
	}
	detail, err := connect.NewErrorDetail(&adminv1.ImportFaults{Faults: each(faults, func(f ledger.RowFault) *adminv1.ImportFault {
		return &adminv1.ImportFault{Row: int32(f.Row), Message: f.Message}
	})})
	if err != nil {
		return err
	}
	refused := connect.NewError(connect.CodeInvalidArgument, fmt.Errorf("nothing was imported: %s", strings.Join(first, "; ")))
	refused.AddDetail(detail)
	return refused
}

func (s *service) ExportAccounts(ctx context.Context, request *adminv1.ExportAccountsRequest) (*adminv1.ExportAccountsResponse, error) {
	records, next, err := s.Ledger.Export(ctx, request.PageToken, int(request.PageSize))
	return &adminv1.ExportAccountsResponse{Accounts: each(records, writeRecord), NextPageToken: next}, err
}

func writeRecord(record ledger.Record) *adminv1.AccountRecord {
	return &adminv1.AccountRecord{
		Id:        record.ID,
		Name:      *record.Name,
		Plan:      record.Plan,
		Anchor:    timestamp(*record.AnchorUS),
		RenewedAt: optionalTimestamp(record.RenewedUS),
		Suspended: record.Suspended,
		Overrides: overrideTexts(record.Set, record.Prices),
		Used:      amountTexts(record.Used),
		AsOf:      timestamp(record.AsOfUS),
		Keys:      each(record.Keys, writeKeyRecord),

		Metadata:         record.SetMetadata,
		StripeCustomerId: *record.StripeCustomer,
	}
}

func writeKeyRecord(key ledger.KeyRecord) *adminv1.KeyRecord {
	record := &adminv1.KeyRecord{
		Sha256: hex.EncodeToString(key.Hash), Id: optionalKeyID(key.ID), Internal: key.Internal, Revoked: key.Revoked,
		Labels: key.SetLabels, Overrides: amountTexts(key.Set), Used: amountTexts(key.Used), Routes: key.Routes,
	}
	if key.ExpiresUS != nil {
		record.ExpiresAt = timestamp(*key.ExpiresUS)
	}
	return record
}
