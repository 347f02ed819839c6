package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/policy"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/terms"
)

// pairsFlag gathers a repeated NAME=VALUE. pflag's own splits at commas, which would cut "10,000" in two.
type pairsFlag struct{ pairs *map[string]string }

func (f pairsFlag) String() string { return "" }
func (f pairsFlag) Type() string   { return "NAME=VALUE" }

func (f pairsFlag) Set(text string) error {
	name, value, ok := strings.Cut(text, "=")
	if !ok {
		name = ""
	}
	return f.add(name, value)
}

func (f pairsFlag) add(name, value string) error {
	if name = strings.TrimSpace(name); name == "" {
		return fmt.Errorf("the form is %s", f.Type())
	}
	if _, twice := (*f.pairs)[name]; twice {
		return fmt.Errorf("%s is given twice", name)
	}
	if *f.pairs == nil {
		*f.pairs = map[string]string{}
	}
	(*f.pairs)[name] = value
	return nil
}

// maximumsFlag is a pairsFlag whose values are maximums, in any spelling that a policy takes.
type maximumsFlag struct{ pairsFlag }

func (f maximumsFlag) Set(text string) error {
	// In LIMIT[VALUE], the value may have an equals sign too.
	at := strings.LastIndex(text, "=")
	if at < 0 {
		return errors.New("the form is LIMIT=MAX")
	}
	limit, spelt := text[:at], text[at+1:]
	if ledger.IsPrice(strings.TrimSpace(limit)) {
		return f.add(limit, strings.TrimSpace(spelt))
	}
	maximum, err := policy.ParseMax(spelt)
	switch {
	case err != nil:
		return err
	case maximum == terms.Unlimited:
		return f.add(limit, "unlimited")
	}
	return f.add(limit, maximum.String())
}

// timeFlag takes the usual spellings of a time, and refuses ambiguous ones.
type timeFlag struct{ at **timestamppb.Timestamp }

func (f timeFlag) String() string { return "" }
func (f timeFlag) Type() string   { return "TIME" }

func (f timeFlag) Set(text string) error {
	at, err := policy.ParseTime(text)
	if err == nil {
		*f.at = timestamppb.New(at)
	}
	return err
}

func overridesFlag(cmd *cobra.Command, overrides *map[string]string) {
	cmd.Flags().Var(maximumsFlag{pairsFlag{overrides}}, "set", "override a maximum, as `LIMIT=MAX`: a number, unlimited, or 0 to refuse every call that uses the limit. An account also has LIMIT.ceiling, LIMIT.price and LIMIT[VALUE] (repeatable)")
}

func unsetFlag(cmd *cobra.Command, limits *[]string) {
	cmd.Flags().StringArrayVar(limits, "unset", nil, "remove the override of this `LIMIT` (repeatable)")
}

func idempotencyKeyFlag(cmd *cobra.Command, key *string) {
	cmd.Flags().StringVar(key, "idempotency-key", "", "a repeat with the same `TEXT` changes nothing (default random)")
}

func (a *app) planFlag(cmd *cobra.Command, plan *string, usage string) {
	cmd.Flags().StringVar(plan, "plan", "", usage)
	_ = cmd.RegisterFlagCompletionFunc("plan", func(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
		return a.complete(cmd.Context(), "PLAN", ""), cobra.ShellCompDirectiveNoFileComp
	}) // It fails only for a flag that does not exist.
}

func require(cmd *cobra.Command, flags ...string) {
	for _, name := range flags {
		_ = cmd.MarkFlagRequired(name) // It fails only for a flag that does not exist.
	}
}

// completeArgs completes an argument by its name in the usage line.
func (a *app) completeArgs(cmd *cobra.Command, args []string, prefix string) ([]string, cobra.ShellCompDirective) {
	names := strings.Fields(cmd.Use)[1:]
	if len(args) >= len(names) {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	name := strings.Trim(names[len(args)], "[].")
	if name == "FILE" {
		return nil, cobra.ShellCompDirectiveDefault
	}
	return a.complete(cmd.Context(), name, prefix), cobra.ShellCompDirectiveNoFileComp
}

// complete asks the control plane for names. A failure only means that none are offered.
func (a *app) complete(ctx context.Context, kind, prefix string) []string {
	a.timeout = 2 * time.Second
	admin, err := a.admin()
	if err != nil {
		return nil
	}
	switch kind {
	case "ACCOUNT":
		page, _ := admin.ListAccounts(ctx, &adminv1.ListAccountsRequest{Search: prefix})
		return namesOf(page.GetAccounts(), (*adminv1.Account).GetId)
	case "PLAN":
		inForce, _ := admin.GetPolicy(ctx, &adminv1.GetPolicyRequest{})
		return namesOf(inForce.GetPlans(), (*adminv1.Plan).GetName)
	case "LIMIT":
		inForce, _ := admin.GetPolicy(ctx, &adminv1.GetPolicyRequest{})
		return namesOf(inForce.GetLimits(), (*adminv1.Limit).GetName)
	}
	return nil
}

func namesOf[T any](items []T, name func(T) string) []string {
	names := make([]string, len(items))
	for i, item := range items {
		names[i] = name(item)
	}
	return names
}

func optionalArg(args []string, index int) string {
	if index < len(args) {
		return args[index]
	}
	return ""
}
