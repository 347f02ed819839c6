package cli

import (
	"slices"
	"strings"
)

// commandLine writes a command that is safe to paste, whatever an account's id holds.
func commandLine(command string, args []string, flags ...string) string {
	words := slices.Concat(args, flags)
	if slices.ContainsFunc(args, func(arg string) bool { return strings.HasPrefix(arg, "-") }) {
		words = slices.Concat(flags, []string{"--"}, args)
	}
	return "allot " + command + " " + strings.Join(namesOf(words, shellWord), " ")
}
