package cli

import (
	"context"

	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (a *app) grantsCommand() *cobra.Command {
	return group("grants", "List or revoke the grants that allot grant made", a.grantsList(), a.grantsRevoke())
}

func (a *app) grantsList() *cobra.Command {
	return a.remote("list ACCOUNT", "List an account's grants, newest first", func(ctx context.Context, admin client, args []string) error {
		grants, err := readPages(0, func(size int32, token string) ([]*adminv1.RecordedGrant, string, error) {
			page, err := admin.ListGrants(ctx, &adminv1.ListGrantsRequest{Account: args[0], PageSize: size, PageToken: token})
			return page.GetGrants(), page.GetNextPageToken(), err
		})
		if err != nil {
			return err
		}
		rows := table{{"IDEMPOTENCY KEY", "LIMIT", "KEY", "AMOUNT", "GRANTED", "PERIOD FROM", "EXPIRES", "USED", "EXPIRED", "LEFT", "REVOKED", "ACTOR", "REASON"}}
		for _, g := range grants {
			expires := timeCell(g.Lot.GetExpiresAt())
			if g.Lot != nil && g.Lot.ExpiresAt == nil {
				expires = "never"
			}
			rows.add(g.IdempotencyKey, g.Limit, g.KeyId, g.Amount, timeCell(g.GrantedAt), timeCell(g.PeriodStart),
				expires, g.Lot.GetUsed(), g.Lot.GetExpired(), g.Lot.GetLeft(), timeCell(g.RevokedAt), g.Actor, g.Reason)
		}
		return a.print(&adminv1.ListGrantsResponse{Grants: grants}, rows.withoutUnused("KEY", "EXPIRES", "USED", "EXPIRED", "LEFT", "REVOKED"))
	})
}

func (a *app) grantsRevoke() *cobra.Command {
	request := &adminv1.RevokeGrantRequest{}
	cmd := a.remote("revoke ACCOUNT IDEMPOTENCY_KEY", "Value a period as if a grant had never been made", func(ctx context.Context, admin client, args []string) error {
		request.Account, request.IdempotencyKey = args[0], args[1]
		done, err := admin.RevokeGrant(ctx, request)
		switch grant := done.GetGrant(); {
		case err != nil:
			return err
		case done.Repeated:
			return a.say(done, "The grant of %s %s was already revoked at %s. Nothing changed.", grant.GetAmount(), grant.GetLimit(), timeCell(grant.GetRevokedAt()))
		default:
			return a.say(done, "Revoked the grant of %s %s.", grant.GetAmount(), grant.GetLimit())
		}
	})
	cmd.Example = `  allot grants revoke acme ticket-812 --reason "meant for another account"`
	cmd.Flags().StringVar(&request.Reason, "reason", "", "why, for the audit log")
	require(cmd, "reason")
	return cmd
}
