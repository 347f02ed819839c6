package fleet_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/fleet"
	"github.com/allotproxy/allot/controlplane/internal/store"
)

func TestSilence(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	db, err := store.Open(t.Context(), store.Memory)
	check(err)
	defer db.Close()
	nowUS := time.Date(2027, 1, 10, 0, 0, 0, 0, time.UTC).UnixMicro()
	f := fleet.New(db, func() int64 { return nowUS })
	run := func(seconds int, heard ...string) {
		for range seconds {
			nowUS += time.Second.Microseconds()
			for _, id := range heard {
				check(f.Hear(t.Context(), fleet.Heartbeat{ID: id}))
			}
			f.NoteUpkeep(f.Flush(t.Context()) == nil)
		}
	}
	expect := func(want string) {
		t.Helper()
		var silent []string
		check(db.Read(t.Context(), func(tx *store.Tx) error {
			for _, p := range fleet.Silent(tx, nowUS) {
				silent = append(silent, p.ID)
			}
			return nil
		}))
		if got := fmt.Sprint(f.Live(), " live, silent ", silent, ", listening ", f.Listening()); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	run(1, "a", "b")
	expect("2 live, silent [], listening false")
	run(30, "a")
	expect("1 live, silent [b], listening true")
	check(db.Write(t.Context(), func(tx *store.Tx) error { fleet.NoteReleased(tx, nowUS, "b"); return nil }))
	expect("1 live, silent [], listening true")

	// After our own outage, a proxy's silence proves nothing.
	nowUS += time.Minute.Microseconds()
	run(1)
	expect("0 live, silent [a], listening false")
}
