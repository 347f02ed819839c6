// Package seeded runs property tests from a seed that is printed, so that a run can be repeated.
// CI always uses the same seed. Any other run takes a new one, and so tries new cases.
package seeded

import (
	"flag"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"

	"pgregory.net/rapid"
)

// The command line is parsed later, so -rapid.seed still chooses another seed.
func init() {
	seed := uint64(1)
	if os.Getenv("CI") != "true" {
		seed += rand.Uint64N(1 << 32)
	}
	setDefault("rapid.seed", "RAPID_SEED", strconv.FormatUint(seed, 10))
	setDefault("rapid.nofailfile", "RAPID_NOFAILFILE", "true")
}

func setDefault(name, variable, value string) {
	if os.Getenv(variable) == "" {
		_ = flag.Set(name, value)
	}
}

// Cases replaces the usual 100 cases of each property, in a package whose cases are slow. Call it from TestMain.
func Cases(count int) { setDefault("rapid.checks", "RAPID_CHECKS", strconv.Itoa(count)) }

// Check is rapid.Check.
func Check(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	t.Logf("to repeat this run, set RAPID_SEED=%s", flag.Lookup("rapid.seed").Value)
	rapid.Check(t, property)
}
