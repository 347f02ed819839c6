package compat

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

// The released command prints every field that it knows, even one that the control plane
// no longer fills. So this compares values, and not only names.
func TestCommandOutput(t *testing.T) {
	t.Parallel()
	script := readScript(t)
	wantEveryCommand(t, releasedAllot(t), script)
	h := writeHistory(t, newSQLite(t))
	released := h.play(t, script, releasedAllot(t), releasedPlane(t))
	for name, allot := range map[string]string{"ReleasedCommand": releasedAllot(t), "TodaysCommand": harness.Build(t, "bin/allot")} {
		t.Run(name, func(t *testing.T) {
			for i, answer := range h.play(t, script, allot, todaysPlane(t)) {
				wantKept(t, "allot "+script[i].command, released[i], answer, script[i].random...)
			}
		})
	}
}

type scriptLine struct {
	command string
	random  []string
}

func readScript(t *testing.T) (script []scriptLine) {
	t.Helper()
	for line := range strings.Lines(read(t, "testdata/commands.txt")) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			command, random, _ := strings.Cut(line, " ~ ")
			script = append(script, scriptLine{command, strings.Fields(random)})
		}
	}
	return script
}

func wantEveryCommand(t *testing.T, allot string, script []scriptLine) {
	t.Helper()
	for name, command := range readHelp(t, allot) {
		printsJSON := !command.isGroup && !slices.Contains([]string{"serve", "help", "completion"}, strings.Fields(name)[0])
		runs := func(line scriptLine) bool { return strings.HasPrefix(line.command+" ", name+" ") }
		if printsJSON && !slices.ContainsFunc(script, runs) {
			t.Errorf("testdata/commands.txt does not run allot %s", name)
		}
	}
}

// play runs the script in an empty folder, against a control plane on a copy of the history.
func (h *history) play(t *testing.T, script []scriptLine, allot, controlPlane string) (answers []gjson.Result) {
	t.Helper()
	dir, err := filepath.EvalSymlinks(t.TempDir())
	harness.Must(t, err)
	harness.Must(t, os.CopyFS(dir, os.DirFS("testdata")))
	p := h.open(t, controlPlane)
	variables := strings.NewReplacer("$DATABASE", h.database.name, "$KEY_ID", h.keys["steady"].id)
	for _, line := range script {
		args := strings.Fields(line.command)
		for i := range args {
			args[i] = variables.Replace(args[i])
		}
		output := strings.ReplaceAll(succeed(t, dir, allot, append(args, "--json", "--server", p.url)...), dir, ".")
		if !gjson.Valid(output) {
			output = "[" + strings.ReplaceAll(output, "\n", ",") + "]" // JSON Lines
		}
		if !gjson.Valid(output) || output == "[]" {
			t.Fatalf("allot %s printed no JSON: %s", line.command, output)
		}
		answers = append(answers, gjson.Parse(output))
	}
	return answers
}
