// Package cli is the allot command. Each command has a file, and a line in newRoot.
package cli

import (
	"context"
	"fmt"
	"io"
	"runtime/debug"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

// version is set by the linker in a release.
var version string

// Process is what a command sees of the world, so that tests can run many at once.
type Process struct {
	Args           []string
	Getenv         func(name string) string
	Stdin          io.Reader
	Stdout, Stderr io.Writer
}

// app is what all commands share.
type app struct {
	Process
	server  string
	caFile  string
	timeout time.Duration
	json    bool
	// onlyReads is true for a command that can have changed nothing when it fails.
	onlyReads bool
}

// Run runs one command and returns its exit status.
func Run(ctx context.Context, process Process) int {
	a := &app{Process: process}
	if err := a.newRoot().ExecuteContext(ctx); err != nil {
		a.printError(err)
		return 1
	}
	return 0
}

func (a *app) newRoot() *cobra.Command {
	root := group("allot", "Plans, prices, quotas and rate limits for an API behind Envoy",
		a.serveCommand(),
		a.initCommand(),
		a.envoyCommand(),
		a.checkCommand(),
		a.explainCommand(),
		a.policyCommand(),
		a.accountCommand(),
		a.keyCommand(),
		a.usageCommand(),
		a.valuesCommand(),
		a.globalCommand(),
		a.historyCommand(),
		a.holdCommand(),
		a.grantCommand(),
		a.grantsCommand(),
		a.correctCommand(),
		a.recordCommand(),
		a.statementsCommand(),
		a.exportCommand(),
		a.webhooksCommand(),
		a.stripeCommand(),
		a.linkCommand(),
		a.auditCommand(),
		a.proxyCommand(),
		a.doctorCommand(),
		a.backupCommand(),
		a.restoreCommand(),
	)
	root.Long = root.Short + ".\n\nCommands that call the control plane read its address from " + serverVariable +
		"\nand the admin token from " + adminTokenVariable + "."
	root.Version = buildVersion()
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetArgs(append([]string{}, a.Args...)) // Given nil, cobra reads os.Args.
	root.SetIn(a.Stdin)
	root.SetOut(a.Stdout)
	root.SetErr(a.Stderr)
	root.SetFlagErrorFunc(misuse)

	flags := root.PersistentFlags()
	flags.StringVar(&a.server, "server", "", "the control plane's `URL` (default $"+serverVariable+" or "+defaultServer+")")
	flags.StringVar(&a.caFile, "ca-file", "", "a PEM `FILE` of authorities to trust for https (default $"+caFileVariable+")")
	flags.DurationVar(&a.timeout, "timeout", 5*time.Minute, "how long to wait for the control plane")
	flags.BoolVar(&a.json, "json", false, "print JSON, for scripts")
	return root
}

// group is a command that only holds others. Left to itself, cobra answers a misspelt
// subcommand with help and success.
func group(use, short string, commands ...*cobra.Command) *cobra.Command {
	parent := &cobra.Command{
		Use:                        use,
		Short:                      short,
		Args:                       cobra.ArbitraryArgs,
		SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return cmd.Help()
			}
			hint := ""
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				hint = fmt.Sprintf(" (did you mean %q?)", near[0])
			}
			return misuse(cmd, fmt.Errorf("unknown command %q%s", args[0], hint))
		},
	}
	parent.AddCommand(commands...)
	return parent
}

// argsOfUse checks a command's arguments against its usage line: NAME, [OPTIONAL] and MANY....
func argsOfUse(cmd *cobra.Command, args []string) error {
	names := strings.Fields(cmd.Use)[1:]
	if len(args) < len(names) && !strings.HasPrefix(names[len(args)], "[") {
		return misuse(cmd, fmt.Errorf("missing %s", names[len(args)]))
	}
	if len(args) > len(names) && !strings.Contains(cmd.Use, "...") {
		return misuse(cmd, fmt.Errorf("too many arguments: the form is %s %s", cmd.Parent().CommandPath(), cmd.Use))
	}
	return nil
}

func misuse(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w\nSee '%s --help'", err, cmd.CommandPath())
}

func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
