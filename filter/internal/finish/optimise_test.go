package main

import (
	"bytes"
	"crypto/rand"
	"flag"
	"go/build"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/imports/wasi_snapshot_preview1"
)

var standard = flag.String("standard", "container/heap", "the packages of Go, with commas, whose own tests are run optimised")

func optimised(t *testing.T, linked []byte) *module {
	t.Helper()
	parsed, err := parseModule(linked)
	if err == nil {
		err = optimise(parsed)
	}
	if err != nil {
		t.Fatal(err)
	}
	return parsed
}

func TestOptimisedCodeStillResumesEverywhere(t *testing.T) {
	finished, err := finish(link(t, "resume"))
	if err != nil {
		t.Fatal(err)
	}
	// As the program prints natively.
	const want = "111 12502500 4950 recovered twice\n5448 1212 21212 6\n"
	if output, err := runOnOldEnvoy(t, finished); err != nil || output != want {
		t.Errorf("%v: %s", err, output)
	}
}

func TestOnlyAGotoLeavesAFunctionAsItWas(t *testing.T) {
	linked := link(t, "resume")
	before, _ := parseModule(linked)
	after := optimised(t, linked)
	restarts := func(m *module, name string) (count int) {
		_, code, err := splitBody(m.bodies[int(m.indexes[name])-len(m.imports)])
		if err != nil {
			t.Fatal(err)
		}
		for i := 2; i < len(code); i++ {
			if code[i].op() == opBr && code[i-1].is(opLocalSet, programCounter) && !code[i-2].is(opI32Const, 0) {
				count++
			}
		}
		return count
	}
	for name, stays := range map[string]bool{"main.nested": false, "main.caught": false, "runtime.mallocgc": false, "main.tangled": true} {
		if was, is := restarts(before, name), restarts(after, name); was == 0 || (is > 0) != stays {
			t.Errorf("%s had %d jumps through its table, and has %d", name, was, is)
		}
	}
}

func TestOptimisingIsRepeatable(t *testing.T) {
	linked := link(t, "resume")
	if !bytes.Equal(optimised(t, linked).encode(), optimised(t, linked).encode()) {
		t.Error("two runs gave different modules")
	}
}

func TestGoPassesItsOwnTestsOptimised(t *testing.T) {
	for name := range strings.SplitSeq(*standard, ",") {
		t.Run(name, func(t *testing.T) {
			linked := compile(t, name, "test", "-c")
			engine := wazero.NewRuntime(t.Context())
			defer engine.Close(t.Context())
			wasi_snapshot_preview1.MustInstantiate(t.Context(), engine)
			var output strings.Builder
			source := filepath.Join(build.Default.GOROOT, "src", name)
			files := wazero.NewFSConfig().WithReadOnlyDirMount(build.Default.GOROOT, build.Default.GOROOT).WithDirMount(t.TempDir(), "/tmp")
			_, err := engine.InstantiateWithConfig(t.Context(), optimised(t, linked).encode(), wazero.NewModuleConfig().
				WithArgs("tests", "-test.short", "-test.v").WithEnv("PWD", source).WithFSConfig(files).WithStdout(&output).WithStderr(&output).
				WithSysWalltime().WithSysNanotime().WithSysNanosleep().WithRandSource(rand.Reader))
			passed := strings.Count(output.String(), "\n--- PASS")
			if t.Logf("%d tests passed", passed); err != nil || passed == 0 {
				t.Errorf("%v: %s", err, output.String())
			}
		})
	}
}
