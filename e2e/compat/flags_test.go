package compat

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

func TestCommandsAndFlags(t *testing.T) {
	t.Parallel()
	released, today := readHelp(t, releasedAllot(t)), readHelp(t, harness.Build(t, "bin/allot"))
	want(t, "whether a flag was found in the release's help", slices.Contains(released["explain"].flags, "-d VALUE"), true)
	for name, command := range released {
		current, exists := today[name]
		if !exists {
			t.Errorf("allot %s is gone", name)
			continue
		}
		for _, flag := range command.flags {
			if !slices.Contains(current.flags, flag) {
				t.Errorf("allot %s no longer takes %s", name, flag)
			}
		}
	}
}

// help is what a command says of itself.
type help struct {
	// flags are such as "--json", "--body VALUE" and "-d VALUE".
	flags   []string
	isGroup bool
}

var (
	commandList = regexp.MustCompile(`\nAvailable Commands:\n((?:  .*\n)+)`)
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w),|   ) (--[\w-]+)( \S)?`)
)

// readHelp describes a command and all those under it, by names such as "account create".
func readHelp(t *testing.T, allot string, command ...string) map[string]help {
	t.Helper()
	text := succeed(t, ".", allot, slices.Concat(command, []string{"--help"})...)
	var own help
	for _, match := range flagLine.FindAllStringSubmatch(text, -1) {
		short, long, value := match[1], match[2], ""
		if match[3] != "" {
			value = " VALUE"
		}
		if own.flags = append(own.flags, long+value); short != "" {
			own.flags = append(own.flags, short+value)
		}
	}
	all := map[string]help{}
	if list := commandList.FindStringSubmatch(text); list != nil {
		own.isGroup = true
		for line := range strings.Lines(list[1]) {
			maps.Copy(all, readHelp(t, allot, slices.Concat(command, strings.Fields(line)[:1])...))
		}
	}
	all[strings.Join(command, " ")] = own
	return all
}
