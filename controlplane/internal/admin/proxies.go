package admin

import (
	"context"
	"slices"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (s *service) ListProxies(ctx context.Context, request *adminv1.ListProxiesRequest) (*adminv1.ListProxiesResponse, error) {
	if request.Proxy == "" {
		all, err := s.Ledger.Proxies(ctx)
		return &adminv1.ListProxiesResponse{Proxies: each(all, proxy)}, err
	}
	named, err := s.proxiesNamed(ctx, request.Proxy)
	if err != nil {
		return nil, err
	}
	response := &adminv1.ListProxiesResponse{Proxies: each(named, proxy)}
	for _, shown := range response.Proxies {
		leases, err := s.Ledger.Leases(ctx, shown.Id)
		if err != nil {
			return nil, err
		}
		shown.Leases = each(leases, func(l ledger.Lease) *adminv1.Lease {
			return &adminv1.Lease{Account: l.Account, Limit: l.Limit, KeyId: optionalKeyID(l.Key), Held: l.Held.String()}
		})
	}
	return response, nil
}

func (s *service) ReleaseProxy(ctx context.Context, request *adminv1.ReleaseProxyRequest) (*adminv1.ReleaseProxyResponse, error) {
	found, err := s.oneProxy(ctx, request.Proxy, func(p ledger.Proxy) bool { return !p.Connected && p.Leases > 0 })
	if err != nil {
		return nil, err
	}
	if found.Connected && !request.Force {
		return nil, refuse(ledger.Conflict, "proxy %s was heard from lately and may still spend its leases: drain it, or force the release if it is dead", found.ID)
	}
	released, err := s.Ledger.ReleaseProxy(ctx, actor(ctx), found.ID)
	return &adminv1.ReleaseProxyResponse{Released: int32(released)}, err
}

func (s *service) DrainProxy(ctx context.Context, request *adminv1.DrainProxyRequest) (*adminv1.DrainProxyResponse, error) {
	found, err := s.oneProxy(ctx, request.Proxy, func(p ledger.Proxy) bool { return p.Connected })
	if err != nil {
		return nil, err
	}
	found.Draining = !request.Cancel
	return &adminv1.DrainProxyResponse{Proxy: proxy(found)}, s.Ledger.DrainProxy(ctx, actor(ctx), found.ID, found.Draining)
}

func (s *service) proxiesNamed(ctx context.Context, name string) ([]ledger.Proxy, error) {
	if name == "" {
		return nil, refuse(ledger.Invalid, "the proxy is missing")
	}
	all, err := s.Ledger.Proxies(ctx)
	if err != nil {
		return nil, err
	}
	named := slices.DeleteFunc(all, func(p ledger.Proxy) bool { return p.ID != name && p.Name != name })
	if len(named) == 0 {
		return nil, refuse(ledger.NotFound, "there is no proxy %.130q", name)
	}
	return named, nil
}

// oneProxy picks among the lives of an Envoy that was restarted, which share its name.
func (s *service) oneProxy(ctx context.Context, name string, likely func(ledger.Proxy) bool) (ledger.Proxy, error) {
	named, err := s.proxiesNamed(ctx, name)
	if err != nil {
		return ledger.Proxy{}, err
	}
	ids := each(named, func(p ledger.Proxy) string { return p.ID })
	if len(named) > 1 {
		named = slices.DeleteFunc(named, func(p ledger.Proxy) bool { return !likely(p) })
	}
	if len(named) != 1 {
		return ledger.Proxy{}, refuse(ledger.Conflict, "%d proxies are named %q, so give an id: %.400s", len(ids), name, strings.Join(ids, ", "))
	}
	return named[0], nil
}

func proxy(p ledger.Proxy) *adminv1.Proxy {
	return &adminv1.Proxy{
		Id: p.ID, Name: p.Name, LastSeenAt: timestamp(p.SeenUS), Connected: p.Connected, Draining: p.Draining, LeaseCount: int32(p.Leases),
		NewestFormat: int32(p.NewestFormat), TooOld: p.TooOld, PolicyVersion: p.PolicyVersion,
	}
}
