package cli

import (
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/amount"
)

// noteIgnoredUsage names the figures that were below their counters, each with the correction that would lower it.
func (a *app) noteIgnoredUsage(path string, done *adminv1.ImportAccountsResponse) {
	// A key's correction also lowers its account's counter, which must not be lowered twice. Keys come first.
	byKeys := map[[2]string]amount.Amount{}
	for _, figure := range done.Ignored {
		given, _ := amount.Parse(figure.Given) // The control plane wrote both.
		used, _ := amount.Parse(figure.Used)
		correction, counter := given-used, [2]string{figure.Account, figure.Limit}
		whose, flags := "", []string{"--reason", "lowered to an imported figure"}
		if figure.KeyId == "" {
			correction -= byKeys[counter]
		} else {
			byKeys[counter] += correction
			whose, flags = " by key "+figure.KeyId, append(flags, "--key", figure.KeyId)
		}
		a.note("%s: row %d: ignored %s %s used%s, since account %q already has %s and an import never lowers usage.",
			path, figure.Row, figure.Given, figure.Limit, whose, figure.Account, figure.Used)
		if correction >= 0 {
			a.note("  The corrections of its keys lower it too.")
			continue
		}
		a.note("  To lower it: %s", commandLine("correct", counter[:], append([]string{"--amount", correction.String()}, flags...)...))
	}
	if more := int(done.UsageIgnored) - len(done.Ignored); more > 0 {
		a.note("Ignored %s like these. Correct these, and import again to see the next.", counted(more, "more figure"))
	}
}
