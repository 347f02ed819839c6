package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/transfer"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/render"
)

const (
	internalUsage = "never refuse or bill this key, and still record its usage"
	expiresUsage  = "stop the key at this `TIME`, or never"
	routeUsage    = "let the key call only the route of this `NAME` in the policy, such as 'GET /v1/items'"
)

func (a *app) keyCommand() *cobra.Command {
	return group("key", "Manage API keys", a.keyCreate(), a.keyUpdate(), a.keyRotate(), a.keyList(), a.keyRevoke())
}

func (a *app) keyCreate() *cobra.Command {
	request := &adminv1.CreateKeyRequest{}
	cmd := a.remote("create ACCOUNT", "Make a key and print it, this once", func(ctx context.Context, admin client, args []string) error {
		request.Account = args[0]
		created, err := admin.CreateKey(ctx, request)
		if err != nil {
			return err
		}
		return a.say(created, "%s", created.Secret)
	})
	cmd.Example = "  KEY=$(allot key create acme --label environment=live)"
	cmd.Flags().BoolVar(&request.Internal, "internal", false, internalUsage)
	cmd.Flags().Var(pairsFlag{&request.Labels}, "label", "add a label (repeatable)")
	cmd.Flags().Func("expires", expiresUsage, func(text string) error { return setExpiry(&request.ExpiresAt, text) })
	cmd.Flags().StringArrayVar(&request.Routes, "route", nil, routeUsage+" (repeatable)")
	overridesFlag(cmd, &request.Overrides)
	return cmd
}

func (a *app) keyUpdate() *cobra.Command {
	request := &adminv1.UpdateKeyRequest{}
	cmd := a.remote("update KEY_ID", "Change a key's expiry, routes, labels, overrides or internal flag", func(ctx context.Context, admin client, args []string) error {
		request.Id = args[0]
		return a.printKey(admin.UpdateKey(ctx, request))
	})
	cmd.Flags().BoolFunc("internal", internalUsage+" (or --internal=false)", func(text string) error {
		internal, err := strconv.ParseBool(text)
		request.Internal = &internal
		return err
	})
	cmd.Flags().Var(pairsFlag{&request.Labels}, "label", "add or replace a label (repeatable)")
	cmd.Flags().StringArrayVar(&request.UnsetLabels, "unlabel", nil, "remove the label of this `NAME` (repeatable)")
	overridesFlag(cmd, &request.Overrides)
	unsetFlag(cmd, &request.UnsetOverrides)
	cmd.Flags().Func("expires", expiresUsage, func(text string) error {
		err := setExpiry(&request.ExpiresAt, text)
		request.ClearExpiry = request.ExpiresAt == nil
		return err
	})
	cmd.Flags().StringArrayVar(&request.Routes, "route", nil, routeUsage+" (repeatable; replaces the key's routes)")
	cmd.Flags().BoolVar(&request.ClearRoutes, "clear-routes", false, "let the key call every route")
	cmd.MarkFlagsOneRequired("internal", "label", "unlabel", "set", "unset", "expires", "route", "clear-routes")
	return cmd
}

// setExpiry leaves no time for "never".
func setExpiry(at **timestamppb.Timestamp, text string) error {
	if *at = nil; strings.EqualFold(strings.TrimSpace(text), "never") {
		return nil
	}
	if err := (timeFlag{at}).Set(text); err != nil {
		return fmt.Errorf("%w; for no expiry, write never", err)
	}
	return nil
}

func (a *app) keyRotate() *cobra.Command {
	request := &adminv1.RotateKeyRequest{}
	cmd := a.remote("rotate KEY_ID", "Give a key a new secret and print it, this once", func(ctx context.Context, admin client, args []string) error {
		if request.Grace == nil {
			return errors.New("say how long the old secret still works: --grace 24h gives the customer a day to switch, and --grace 0s ends a leaked one at once")
		}
		request.Id = args[0]
		rotated, err := admin.RotateKey(ctx, request)
		if err != nil {
			return err
		}
		if rotated.Key.GetExpired() {
			a.note("The key has expired, so its new secret does not work yet. To change that: %s", commandLine("key update", args, "--expires", "never"))
		}
		return a.say(rotated, "%s", rotated.Secret)
	})
	cmd.Long = cmd.Short + ".\n\nThe key keeps its id, counters, labels, overrides, routes and expiry."
	cmd.Example = "  KEY=$(allot key rotate key_3f9c1a7e5b2d8c40 --grace 24h)"
	cmd.Flags().Func("grace", "how long earlier secrets still work: a `LENGTH` such as 30m or 7d, or 0s to end them at once (required)", func(text string) error {
		length, err := parseLifetime(text)
		if err != nil || length < 0 {
			return errors.New("write a length such as 0s, 30m, 12h or 7d")
		}
		request.Grace = durationpb.New(length)
		return nil
	})
	return cmd
}

func (a *app) keyList() *cobra.Command {
	return a.remote("list ACCOUNT", "List an account's keys", func(ctx context.Context, admin client, args []string) error {
		list, err := admin.ListKeys(ctx, &adminv1.ListKeysRequest{Account: args[0]})
		if err != nil {
			return err
		}
		return a.print(list, keyTable(list.Keys...))
	})
}

func (a *app) keyRevoke() *cobra.Command {
	cmd := a.remote("revoke KEY", "End a key for good", func(ctx context.Context, admin client, args []string) error {
		key := args[0]
		if key == "-" {
			piped, err := io.ReadAll(io.LimitReader(a.Stdin, 4096))
			if err != nil {
				return fmt.Errorf("reading the key: %w", err)
			}
			key = string(piped)
		}
		key = strings.TrimSpace(key)
		request := &adminv1.RevokeKeyRequest{Sha256: transfer.HashKey(key)}
		if _, isID := render.ParseKeyID(key); isID {
			request = &adminv1.RevokeKeyRequest{Id: key}
		}
		return a.printKey(admin.RevokeKey(ctx, request))
	})
	cmd.Long = cmd.Short + ".\n\nKEY is a key's id, the key itself, or - to read either from standard input.\nOnly a key's hash is sent. All of a rotated key's secrets end, whichever is given."
	return cmd
}

func (a *app) printKey(answer interface{ GetKey() *adminv1.Key }, err error) error {
	if err != nil {
		return err
	}
	return a.print(answer.GetKey(), keyTable(answer.GetKey()))
}

func keyTable(keys ...*adminv1.Key) table {
	rows := table{{"KEY", "ACCOUNT", "STATUS", "CREATED", "LABELS", "OVERRIDES", "PREFIX", "LAST USED", "EXPIRES", "GRACE ENDS", "ROUTES"}}
	for _, key := range keys {
		status := "active"
		switch {
		case key.RevokedAt != nil:
			status = "revoked"
		case key.Expired:
			status = "expired"
		case key.Internal:
			status = "internal"
		}
		rows.add(key.Id, key.Account, status, timeCell(key.CreatedAt), pairsCell(key.Labels), pairsCell(key.Overrides),
			key.Prefix, timeCell(key.LastUsedAt), timeCell(key.ExpiresAt), timeCell(key.GraceEndsAt), strings.Join(key.Routes, "; "))
	}
	return rows.withoutUnused("EXPIRES", "GRACE ENDS", "ROUTES")
}
