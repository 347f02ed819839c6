package billing_test

import (
	"testing"

	"github.com/allotproxy/allot/internal/seeded"
)

// Each case starts a control plane on a new database. `make properties` runs many more.
func TestMain(m *testing.M) {
	seeded.Cases(20)
	m.Run()
}
