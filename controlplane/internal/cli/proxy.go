package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

const (
	drainPoll = 100 * time.Millisecond
	// drainNotice is time for a proxy to hear of a drain and answer. One that holds no lease may
	// still have usage to report, of an unlimited quota or a soft cap.
	drainNotice = time.Second
)

func (a *app) proxyCommand() *cobra.Command {
	return group("proxy", "See and manage proxies and their leases", a.proxyList(), a.proxyRelease(), a.proxyDrain())
}

func (a *app) proxyList() *cobra.Command {
	return a.remote("list [PROXY]", "List proxies, or the leases of one, by id or name", func(ctx context.Context, admin client, args []string) error {
		list, err := admin.ListProxies(ctx, &adminv1.ListProxiesRequest{Proxy: optionalArg(args, 0)})
		if err != nil {
			return err
		}
		rows := table{{"PROXY", "NAME", "STATUS", "LAST SEEN", "LEASES", "NOTE"}}
		leases := table{{"PROXY", "ACCOUNT", "LIMIT", "KEY", "HELD"}}
		for _, proxy := range list.Proxies {
			rows.add(proxy.Id, proxy.Name, proxyStatus(proxy), timeCell(proxy.LastSeenAt), numberCell(proxy.LeaseCount), proxyNote(proxy))
			for _, lease := range proxy.Leases {
				leases.add(proxy.Id, lease.Account, lease.Limit, lease.KeyId, lease.Held)
			}
		}
		if rows = rows.withoutUnused("NOTE"); len(leases) > 1 {
			rows = append(append(rows, nil), leases...)
		}
		return a.print(list, rows)
	})
}

func proxyStatus(proxy *adminv1.Proxy) string {
	switch {
	case !proxy.Connected:
		return "silent"
	case proxy.Draining:
		return "draining"
	}
	return "connected"
}

func proxyNote(proxy *adminv1.Proxy) string {
	switch {
	case !proxy.TooOld:
		return ""
	case proxy.PolicyVersion == 0:
		return "too old for the policy in force, and has no policy: upgrade its filter"
	}
	return fmt.Sprintf("too old for the policy in force, and runs the last that it can (version %d): upgrade its filter", proxy.PolicyVersion)
}

func (a *app) proxyRelease() *cobra.Command {
	request := &adminv1.ReleaseProxyRequest{}
	cmd := a.remote("release PROXY", "Return a dead proxy's leases to the pool", func(ctx context.Context, admin client, args []string) error {
		request.Proxy = args[0]
		done, err := admin.ReleaseProxy(ctx, request)
		if err != nil {
			return err
		}
		return a.say(done, "Released %s.", counted(done.Released, "lease"))
	})
	cmd.Flags().BoolVar(&request.Force, "force", false, "release one that still seems connected; if it lives, a cap can be passed")
	return cmd
}

func (a *app) proxyDrain() *cobra.Command {
	request := &adminv1.DrainProxyRequest{}
	var wait time.Duration
	cmd := a.remote("drain PROXY", "Have a proxy hand back its usage and leases, and wait until it has", func(ctx context.Context, admin client, args []string) error {
		request.Proxy = args[0]
		asked, err := admin.DrainProxy(ctx, request)
		if err != nil {
			return err
		}
		if request.Cancel {
			return a.say(asked.Proxy, "Proxy %s is no longer draining.", asked.Proxy.Id)
		}
		drained, err := awaitDrain(ctx, admin, asked.Proxy, wait)
		if err != nil {
			return err
		}
		return a.say(drained, "Proxy %s holds nothing.", drained.Id)
	})
	cmd.Flags().BoolVar(&request.Cancel, "cancel", false, "end the drain instead")
	cmd.Flags().DurationVar(&wait, "wait", 30*time.Second, "how long to wait")
	return cmd
}

func awaitDrain(ctx context.Context, admin client, proxy *adminv1.Proxy, wait time.Duration) (*adminv1.Proxy, error) {
	deadline := time.Now().Add(wait)
	for pause := min(drainNotice, wait); ; pause = drainPoll {
		time.Sleep(pause)
		list, err := admin.ListProxies(ctx, &adminv1.ListProxiesRequest{Proxy: proxy.Id})
		if err != nil {
			return nil, err
		}
		if len(list.Proxies) > 0 {
			proxy = list.Proxies[0]
		}
		switch {
		case proxy.LeaseCount == 0:
			return proxy, nil
		case time.Now().After(deadline):
			return nil, fmt.Errorf("proxy %s still holds %s after %s: stop its traffic, or if it is dead, use allot proxy release",
				proxy.Id, counted(proxy.LeaseCount, "lease"), wait)
		}
	}
}
