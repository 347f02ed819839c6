package cli

import (
	"cmp"
	"context"
	"crypto/rand"
	"strings"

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
	var expiresAt *timestamppb.Timestamp
	var never bool
	cmd := a.adjustCommand("grant", "Give an account more of a quota, for this period or as credits", "the `NUMBER` to give",
		func(ctx context.Context, admin client, account, limit string, by adjustment) (adjusted, error) {
			done, err := admin.Grant(ctx, &adminv1.GrantRequest{
				Account: account, Limit: limit, Amount: by.amount, KeyId: by.key, Reason: by.reason, IdempotencyKey: by.idempotencyKey,
				ExpiresAt: expiresAt, NeverExpires: never,
			})
			if err == nil && !done.Repeated && !never && expiresAt == nil {
				a.noteLapse(ctx, admin, account, limit)
			}
			return done, err
		})
	cmd.Flags().Func("expires", "make it a lot of credits, which lasts until a `TIME`, or never expires", func(text string) error {
		if expiresAt, never = nil, strings.EqualFold(text, "never"); never {
			return nil
		}
		return timeFlag{&expiresAt}.Set(text)
	})
	cmd.Example = `  allot grant acme units --amount 5000 --reason "launch week" --idempotency-key ticket-812
  allot grant acme units --amount 100000 --reason "order 2041" --expires never`
	return cmd
}

// noteLapse warns a seller who may have meant to sell credits. The grant is made, so a failure to look is none of the command's.
func (a *app) noteLapse(ctx context.Context, admin client, account, limit string) {
	usage, _ := admin.GetUsage(ctx, &adminv1.GetUsageRequest{Account: account})
	for _, c := range usage.GetLimits() {
		if c.Name == limit && c.Cap == "prepaid" && c.ResetsAt != nil {
			a.note("This grant lapses when the period ends, at %s. For credits that outlast it, revoke it and grant them with --expires.", timeCell(c.ResetsAt))
		}
	}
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

func (a *app) recordCommand() *cobra.Command {
	event := &adminv1.UsageEvent{}
	cmd := a.remote("record ACCOUNT LIMIT", "Record usage that only your backend knows", func(ctx context.Context, admin client, args []string) error {
		event.Account, event.Limit = args[0], args[1]
		done, err := admin.RecordUsage(ctx, &adminv1.RecordUsageRequest{Events: []*adminv1.UsageEvent{event}})
		switch {
		case err != nil:
			return withRetryAdvice(err, event.IdempotencyKey)
		case done.Recorded == 0:
			return a.say(done, "Already recorded under idempotency key %s. Nothing changed.", event.IdempotencyKey)
		}
		return a.say(done, "Recorded under idempotency key %s.", event.IdempotencyKey)
	})
	cmd.Example = "  allot record acme seconds --amount 340 --idempotency-key job-7731 --at 2027-01-31T23:50:00Z"
	flags := cmd.Flags()
	amountFlag(cmd, &event.Amount, "the `NUMBER` that was used")
	flags.StringVar(&event.IdempotencyKey, "idempotency-key", "", "a `KEY` for this usage, such as a job's id, so that a repeat changes nothing")
	flags.Var(timeFlag{&event.At}, "at", "when it was used (default now)")
	flags.StringVar(&event.KeyId, "key", "", "the `KEY_ID` that used it, which a quota that counts per key needs")
	flags.Var(pairsFlag{&event.Dimensions}, "dimension", "file it under a dimension's value (repeatable)")
	require(cmd, "amount", "idempotency-key")
	return cmd
}

func amountFlag(cmd *cobra.Command, amount *string, usage string) {
	cmd.Flags().Func("amount", usage, func(text string) error {
		figure, err := policy.ParseSigned(text)
		*amount = figure.String()
		return err
	})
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
	amountFlag(cmd, &by.amount, amountUsage)
	flags.StringVar(&by.reason, "reason", "", "why, for the audit log")
	flags.StringVar(&by.key, "key", "", "the `KEY_ID`, for a quota that counts per key")
	idempotencyKeyFlag(cmd, &by.idempotencyKey)
	require(cmd, "amount", "reason")
	return cmd
}
