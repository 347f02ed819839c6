package cli

import (
	"cmp"
	"context"
	"crypto/rand"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/policy"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// adjustment is the flags that grants and corrections share.
type adjustment struct{ amount, key, reason, idempotencyKey string }

type adjusted interface {
	proto.Message
	GetRepeated() bool
}

func (a *app) grantCommand() *cobra.Command {
	cmd := a.adjustCommand("grant", "Give an account more of a quota for this period", "the `NUMBER` to give",
		func(ctx context.Context, admin client, account, limit string, by adjustment) (adjusted, error) {
			return admin.Grant(ctx, &adminv1.GrantRequest{
				Account: account, Limit: limit, Amount: by.amount, KeyId: by.key, Reason: by.reason, IdempotencyKey: by.idempotencyKey,
			})
		})
	cmd.Example = `  allot grant acme units --amount 5000 --reason "launch week" --idempotency-key ticket-812`
	return cmd
}

func (a *app) correctCommand() *cobra.Command {
	var period *timestamppb.Timestamp
	cmd := a.adjustCommand("correct", "Correct the recorded usage of this period, or an earlier one", "the `NUMBER` to add to the usage, so negative for a refund",
		func(ctx context.Context, admin client, account, limit string, by adjustment) (adjusted, error) {
			return admin.Correct(ctx, &adminv1.CorrectRequest{
				Account: account, Limit: limit, Amount: by.amount, KeyId: by.key, Reason: by.reason, IdempotencyKey: by.idempotencyKey,
				Period: period,
			})
		})
	cmd.Flags().Var(timeFlag{&period}, "period", "correct the period that holds this time (default the current one)")
	cmd.Example = `  allot correct acme units --amount -120 --reason "calls during our outage"`
	return cmd
}

func (a *app) adjustCommand(name, short, amountUsage string,
	call func(ctx context.Context, admin client, account, limit string, by adjustment) (adjusted, error),
) *cobra.Command {
	var by adjustment
	cmd := a.remote(name+" ACCOUNT LIMIT", short, func(ctx context.Context, admin client, args []string) error {
		by.idempotencyKey = cmp.Or(by.idempotencyKey, rand.Text())
		done, err := call(ctx, admin, args[0], args[1], by)
		switch {
		case err != nil:
			return withRetryAdvice(err, by.idempotencyKey)
		case done.GetRepeated():
			return a.say(done, "Already recorded under idempotency key %s. Nothing changed.", by.idempotencyKey)
		}
		return a.say(done, "Recorded under idempotency key %s.", by.idempotencyKey)
	})
	flags := cmd.Flags()
	flags.Func("amount", amountUsage, func(text string) error {
		figure, err := policy.ParseSigned(text)
		by.amount = figure.String()
		return err
	})
	flags.StringVar(&by.reason, "reason", "", "why, for the audit log")
	flags.StringVar(&by.key, "key", "", "the `KEY_ID`, for a quota that counts per key")
	idempotencyKeyFlag(cmd, &by.idempotencyKey)
	require(cmd, "amount", "reason")
	return cmd
}
