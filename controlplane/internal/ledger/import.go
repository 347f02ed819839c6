package ledger

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/allotproxy/allot/controlplane/internal/store"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// maxImportChanges is the most changes that an import pushes one by one. Past
// it, proxies are told to trust nothing they have cached.
const maxImportChanges = 256

// errRowFaults rolls an import back.
var errRowFaults = errors.New("the import has faults")

// Record is an account as it moves in or out. What it leaves out stays as it is.
type Record struct {
	// Row is the record's place in its file, for faults.
	Row int
	ID  string
	AccountEdit
	RenewedUS int64
	// Used is usage so far by quota name, as of AsOfUS or else of the account's creation.
	Used   Figures
	AsOfUS int64
	Keys   []KeyRecord
}

// RowFault is one thing wrong with a record.
type RowFault struct {
	Row     int
	Message string
}

// ImportResult counts what an import changed. If it has faults, nothing was.
type ImportResult struct {
	Created, Updated, Unchanged, KeysCreated int
	// UsageSkipped counts figures whose period has ended.
	UsageSkipped int
	// UsageIgnored counts figures below their counters, and Ignored has the first of them.
	UsageIgnored int
	Ignored      []IgnoredUsage
	Faults       []RowFault
}

// importedAccount is an account as an import will leave it.
type importedAccount struct {
	record *Record
	// old has no Account for a new one.
	old, account Account
	// keys are all of the account's, and changedKeys those to be saved.
	keys, changedKeys []Key
	// changes say in words what differs. With none, the account is not written.
	changes     []string
	anchorMoved bool
}

// importer works out an import in memory, with a few queries however many the records.
type importer struct {
	*txn
	ImportResult
	imported []*importedAccount

	storedKeys    map[uint64]Key
	storedSecrets map[uint64]keptSecret
	// connected asks for the old proxies only once.
	connected func() oldProxies
}

// Import creates and updates accounts in one transaction: all of them, or none.
// Repeating it is harmless, since it never lowers or adds to usage that has
// reached its figure, brings back a key, or undoes a later renewal.
func (l *Ledger) Import(ctx context.Context, actor string, records []Record, dryRun bool) (result ImportResult, err error) {
	ids := make([]string, 0, len(records))
	for _, record := range records {
		if checkAccountID(record.ID) == nil {
			ids = append(ids, record.ID)
		}
	}
	// Rows are read and written in order of id, which is several times faster than at random.
	slices.Sort(ids)
	work := func(t *txn) error {
		t.tx.Bulk()
		in := &importer{txn: t, connected: sync.OnceValue(t.oldProxies)}
		in.plan(records, ids)
		if result = in.ImportResult; len(in.Faults) > 0 {
			return errRowFaults
		}
		if !dryRun {
			in.commit(actor)
		}
		return nil
	}
	if dryRun {
		err = l.read(ctx, work)
	} else {
		err = l.writeTerms(ctx, ids, work)
	}
	if errors.Is(err, errRowFaults) {
		return ImportResult{Faults: result.Faults}, nil
	}
	return result, err
}

func (in *importer) fault(row int, err error) {
	if err != nil {
		in.Faults = append(in.Faults, RowFault{row, err.Error()})
	}
}

func (in *importer) plan(records []Record, ids []string) {
	accounts := in.accounts(ids)
	keysByAccount := in.keysOfEach(slices.Sorted(maps.Keys(accounts)))
	in.loadKeys(records)

	accountRows, keyRows := map[string]int{}, map[uint64]int{}
	for i := range records {
		record := &records[i]
		if first, twice := accountRows[record.ID]; twice {
			in.fault(record.Row, fmt.Errorf("account %q is also in row %d", record.ID, first))
			continue
		}
		accountRows[record.ID] = record.Row
		before := len(in.Faults)
		a := &importedAccount{record: record, old: accounts[record.ID], keys: keysByAccount[record.ID]}
		in.fault(record.Row, in.planAccount(a))
		for _, key := range record.Keys {
			if err := in.claimKey(keyRows, key); err != nil {
				in.fault(key.Row, err)
				continue
			}
			in.fault(key.Row, in.planKey(a, key))
		}
		if len(in.Faults) == before {
			in.imported = append(in.imported, a)
		}
	}
	slices.SortFunc(in.imported, func(a, b *importedAccount) int { return cmp.Compare(a.record.ID, b.record.ID) })
	in.planUsage()
	for _, a := range in.imported {
		switch {
		case a.old.Account == nil:
			in.Created++
		case len(a.changes) > 0:
			in.Updated++
		default:
			in.Unchanged++
		}
	}
}

func (in *importer) planAccount(a *importedAccount) error {
	record := a.record
	if err := checkAccountID(record.ID); err != nil {
		return err
	}
	if record.RenewedUS < 0 || record.RenewedUS > in.nowUS+minuteUS {
		return fmt.Errorf("the renewal at %s is not between 1970 and now", timeText(record.RenewedUS))
	}
	var before facts
	if a.account = in.newAccount(record.ID); a.old.Account != nil {
		a.account, before = a.old.clone(), in.policy.accountFacts(a.old)
	}
	edit := record.AccountEdit
	edit.imported = true
	if renewedUS := a.account.RenewedUs; renewedUS > max(record.RenewedUS, record.AsOfUS) && edit.AnchorUS != nil && renewedUS > *edit.AnchorUS {
		edit.AnchorUS = nil // The account was renewed after the file was made.
	}
	a.account.RenewedUs = max(a.account.RenewedUs, record.RenewedUS)
	if err := in.policy.editAccount(&a.account, edit); err != nil {
		return fmt.Errorf("account %q: %w", record.ID, err)
	}
	a.anchorMoved = a.old.Account != nil && in.policy.noteAnchor(a.old, &a.account, in.nowUS)
	if change := describe(before, in.policy.accountFacts(a.account)); change != "" {
		a.changes = append(a.changes, change)
	}
	return nil
}

func (in *importer) commit(actor string) {
	in.imported = slices.DeleteFunc(in.imported, func(a *importedAccount) bool { return len(a.changes) == 0 })
	if len(in.imported) == 0 {
		return
	}
	var accounts, detailed []Account
	var keys []keyVersion
	var events []store.Args
	var moved []string
	changes := []*edgev1.Change{{CredentialsAdded: true}}
	for _, a := range in.imported {
		events = append(events, store.Args{in.nowUS, printable(actor), "account.import", a.account.Id, describe(nil, nil, a.changes...)})
		if in.changesOnlyDetails(a) {
			detailed = append(detailed, a.account)
			continue
		}
		if a.old.Account != nil {
			a.account.Version++
			changes = append(changes, in.news(a)...)
		}
		if a.anchorMoved {
			moved = append(moved, a.account.Id)
		}
		accounts = append(accounts, a.account)
		for _, key := range a.changedKeys {
			keys = append(keys, keyVersion{key, a.account.Version})
		}
	}
	in.saveAccounts(accounts...)
	in.saveDetails(detailed...)
	in.saveKeys(keys...)
	in.moveEnds(moved, true)
	in.tx.ExecMany("INSERT INTO audit (at_us, actor, action, account, detail) VALUES ($1, $2, $3, $4, $5)", events)
	in.remeasureImported()
	if len(accounts) == 0 {
		return
	}
	if len(changes) > maxImportChanges {
		changes = []*edgev1.Change{{CredentialsAdded: true, Everything: true}}
	}
	for _, change := range changes {
		in.publish(change)
	}
}

// changesOnlyDetails relies on the account's own fields making one change, and each key or figure another.
func (in *importer) changesOnlyDetails(a *importedAccount) bool {
	return a.old.Account != nil && a.account.Details != a.old.Details && len(a.changes) == 1 && in.policy.sameButForDetails(a.old, a.account)
}

// news is what proxies must hear of an account that they may know.
func (in *importer) news(a *importedAccount) []*edgev1.Change {
	changes := []*edgev1.Change{{Account: a.account.Account}}
	for _, key := range a.changedKeys {
		if restricted(key.Key) && key.RevokedUS == 0 {
			changes = append(changes, in.restrictions(a.account, key))
		}
		for _, id := range in.revokedSecrets(key) {
			changes = append(changes, &edgev1.Change{Account: a.account.Account, RevokedKey: id})
		}
	}
	return changes
}

// keysOfEach is keysOf for many accounts at once.
func (t *txn) keysOfEach(accounts []string) map[string][]Key {
	keys := make(map[string][]Key, len(accounts))
	t.tx.QueryMany(selectKeys+" WHERE account = $1", eachOf(accounts), func(i int, row store.Row) {
		keys[accounts[i]] = append(keys[accounts[i]], t.scanKey(row))
	})
	for _, list := range keys {
		slices.SortFunc(list, func(a, b Key) int { return cmp.Or(cmp.Compare(a.CreatedUS, b.CreatedUS), cmp.Compare(a.Id, b.Id)) })
	}
	return keys
}
