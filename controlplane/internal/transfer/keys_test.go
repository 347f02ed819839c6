package transfer

import (
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func withKey(key *adminv1.KeyRecord) []*adminv1.AccountRecord {
	return []*adminv1.AccountRecord{{Id: "a", Keys: []*adminv1.KeyRecord{key}}}
}

func TestExpiryRoutesAndIdsReadBackTheSame(t *testing.T) {
	accounts := withKey(&adminv1.KeyRecord{
		Sha256: HashKey("x"), Id: "key_00000000000000ff", Internal: new(false), Prefix: "=1+1",
		ExpiresAt: timestamppb.New(time.Date(2027, 1, 31, 12, 0, 0, 123456000, time.UTC)), Routes: []string{"@x", "GET,POST /a;v=1", "default"},
	})
	accounts[0].Suspended = new(false)
	sheet := written(t, WriteCSV, accounts)
	wantAccounts(t, sheet, known, accounts)
	wantAccounts(t, written(t, WriteJSONLines, accounts), known, accounts)
	if !strings.Contains(sheet, `'=1+1`) || !strings.Contains(sheet, `"'@x; `) {
		t.Errorf("a spreadsheet would run a cell of\n%s", sheet)
	}
}

func TestAnExportOfPlainKeysHasNoMoreColumns(t *testing.T) {
	got := written(t, WriteCSV, withKey(&adminv1.KeyRecord{Sha256: "ab"}))
	if want := "\ufeffaccount,plan,status,key_sha256,key_internal,key_revoked\na,,active,ab,false,false\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestOnlyALongKeyShowsItsPrefix(t *testing.T) {
	for secret, prefix := range map[string]string{
		"12345678":                     "",
		strings.Repeat("k", 31):        "",
		strings.Repeat("k", 32):        "kkkkkkkk",
		strings.Repeat("k", 500):       "kkkkkkkkkkkk",
		"k" + strings.Repeat("é", 100): "kééééé",
	} {
		wantAccounts(t, "account,key,key_prefix\na,"+secret+",12345", known, withKey(&adminv1.KeyRecord{Sha256: HashKey(secret), Prefix: prefix}))
	}
}

func TestFaultsInAKeysColumns(t *testing.T) {
	hash := HashKey("x")
	for text, want := range map[string]string{
		"account,key_sha256,key_prefix\na," + hash + ",sk_a-whole-secret": "2: key_prefix has 17 bytes, and the most is 12",
		"account,key_sha256,key_id\na," + hash + ",sk_a-whole-secret":     "2: key_id is not",
		"account,key_sha256,key_routes\na," + hash + ",GET /a; ; GET /b":  "has a route without a name",
		"account,key_sha256,key_expires\na," + hash + ",01/02/2027":       "--date-order",
		"account,key_routes\na,GET /a":                                    "is about a key, but the row has none",
		`{"id":"a","keys":[{"sha256":"` + hash + `","routes":[""]}]}`:     "must be a route's name",
	} {
		if got := faultsOf(Read([]byte(text), known)); !strings.Contains(got, want) || strings.Contains(got, "whole-secret") {
			t.Errorf("%q\ngot  %s\nwant %s, and no key", text, got, want)
		}
	}
}
