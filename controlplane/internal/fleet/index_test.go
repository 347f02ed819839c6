package fleet

import (
	"fmt"
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/store"
	"github.com/allotproxy/allot/internal/testserver"
)

func TestFrequentQueriesPassOverProxiesThatAreGone(t *testing.T) {
	if !strings.HasSuffix(whereUnreleased, fmt.Sprint(" ", SilenceUS)) {
		t.Errorf("%q does not go by SilenceUS", whereUnreleased)
	}
	var id, parent, unused int
	var step string
	for _, database := range []struct {
		location, explain string
		columns           []any
	}{
		{store.Memory, "EXPLAIN QUERY PLAN ", []any{&id, &parent, &unused, &step}},
		{testserver.Postgres(t).URL(), "EXPLAIN ", []any{&step}},
	} {
		db, err := store.Open(t.Context(), database.location)
		if err != nil {
			t.Fatal(err)
		}
		for query, args := range map[string]store.Args{selectProxies + whereUnreleased: nil, selectProxies + whereLive: {1}} {
			plan := ""
			err := db.Read(t.Context(), func(tx *store.Tx) error {
				tx.Query(database.explain+query, args, func(row store.Row) { row.Scan(database.columns...); plan += step })
				return nil
			})
			if err != nil || !strings.Contains(plan, "unreleased_proxies") {
				t.Errorf("%s has the plan %q, error %v", query, plan, err)
			}
		}
		_ = db.Close()
	}
}
