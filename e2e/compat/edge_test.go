package compat

import (
	"crypto/sha256"
	"slices"
	"sync/atomic"

	"github.com/allotproxy/allot/e2e/internal/harness"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/period"
	"github.com/allotproxy/allot/shared/terms"
)

// The calls in this file stand in for a released proxy, so they set only the fields that it knows.

const usualProxy = "3f9c1a7e"

var lastSequence atomic.Uint64

func proxyNamed(id string) *edgev1.Proxy { return &edgev1.Proxy{Id: id, Name: "edge-" + id} }

type edgeMessage interface {
	MarshalVT() ([]byte, error)
	UnmarshalVT([]byte) error
}

func (p *plane) callEdge(method string, request, response edgeMessage) {
	p.t.Helper()
	body, err := request.MarshalVT()
	harness.Must(p.t, err)
	harness.Must(p.t, response.UnmarshalVT([]byte(p.send("POST /allot.edge.v1.EdgeService/"+method, string(body),
		"Content-Type: application/proto", "Authorization: Bearer "+harness.EdgeToken))))
}

// watch gives what a proxy gets when it starts, which includes the compiled policy.
func (p *plane) watch() *edgev1.WatchResponse {
	p.t.Helper()
	var response edgev1.WatchResponse
	p.callEdge("Watch", &edgev1.WatchRequest{Proxy: proxyNamed(usualProxy)}, &response)
	return &response
}

func (p *plane) sync(request *edgev1.SyncRequest) *edgev1.SyncResponse {
	p.t.Helper()
	var response edgev1.SyncResponse
	p.callEdge("Sync", request, &response)
	return &response
}

func (p *plane) lookUp(secret string) *edgev1.Caller {
	p.t.Helper()
	hash := sha256.Sum256([]byte(secret))
	return p.sync(&edgev1.SyncRequest{Proxy: proxyNamed(usualProxy), Lookups: []*edgev1.Lookup{{KeyHash: hash[:]}}}).Callers[0]
}

// admit gives the report of a key's use of a quota at this moment, to be sent now or later.
func (p *plane) admit(secret, quota string, units int64) *edgev1.SyncRequest {
	p.t.Helper()
	caller, watched := p.lookUp(secret), p.watch()
	var policy edgev1.Policy
	harness.Must(p.t, policy.UnmarshalVT(watched.Policy))
	account := caller.Account
	at := slices.IndexFunc(policy.Limits, func(limit *edgev1.Limit) bool { return limit.Name == quota })
	plan := policy.Plans[slices.IndexFunc(policy.Plans, func(plan *edgev1.Plan) bool { return plan.Name == account.Plan })]

	report := &edgev1.Report{
		Limit: terms.ID(quota), Kind: edgev1.Kind_KIND_QUOTA,
		PeriodStartUs: period.At(policy.Limits[at], account.AnchorUs, account.RenewedUs, p.now.UnixMicro()).StartUS,
		Tallies: []*edgev1.Tally{{
			Key: caller.Key.Id, Internal: caller.Key.Internal, Route: terms.ID("GET /" + quota),
			Hour: p.now.Unix() / 3600, Amount: units * int64(amount.One), Requests: units,
		}},
	}
	batch := &edgev1.Batch{Account: account.Id, AccountVersion: account.Version, Sequence: lastSequence.Add(1), Reports: []*edgev1.Report{report}}
	if plan.Terms[at].Per == edgev1.Per_PER_KEY {
		batch.Key = caller.Key.Id
	}
	return &edgev1.SyncRequest{Proxy: proxyNamed(usualProxy), PolicyVersion: watched.PolicyVersion, Batches: []*edgev1.Batch{batch}}
}
