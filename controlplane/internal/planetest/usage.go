package planetest

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"time"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

// Use is some usage of a quota.
type Use struct {
	Account, Amount string
	// Limit defaults to "units", and Route to "default".
	Limit, Route string
	// Key is nil for a caller without one. PerKey says that the quota counts on it.
	Key    *adminv1.Key
	PerKey bool
	// Dimensions are the values that the request had, by name.
	Dimensions map[string]string
}

// Create adds an account.
func (p *Plane) Create(account, plan string) {
	Must(p.Admin.CreateAccount(p.tb.Context(), &adminv1.CreateAccountRequest{Id: account, Plan: plan}))
}

// CreateMany adds accounts, with ids that sort in the order given.
func (p *Plane) CreateMany(count int, plan string) (ids []string) {
	request := &adminv1.ImportAccountsRequest{}
	for i := range count {
		ids = append(ids, fmt.Sprintf("account-%06d", i))
		request.Accounts = append(request.Accounts, &adminv1.AccountRecord{Id: ids[i], Plan: plan})
	}
	Must(p.Admin.ImportAccounts(p.tb.Context(), request))
	return ids
}

// Use reports usage of this moment.
func (p *Plane) Use(account, units string) { p.Report(p.Admit(Use{Account: account, Amount: units})) }

// Admit gives the report of usage at this moment, to be sent now or later.
func (p *Plane) Admit(use Use) *edgev1.Batch {
	use.Limit = cmp.Or(use.Limit, "units")
	counters := Must(p.Admin.GetUsage(p.tb.Context(), &adminv1.GetUsageRequest{Account: use.Account})).Limits
	i := slices.IndexFunc(counters, func(c *adminv1.Counter) bool { return c.Name == use.Limit })
	return p.AdmitIn(counters[i].PeriodStart.AsTime(), use)
}

// AdmitIn is Admit for a caller that knows when the period starts.
func (p *Plane) AdmitIn(start time.Time, use Use) *edgev1.Batch {
	key, _ := render.ParseKeyID(use.Key.GetId())
	batch := &edgev1.Batch{Account: use.Account, Reports: []*edgev1.Report{{
		Limit: terms.ID(cmp.Or(use.Limit, "units")), Kind: edgev1.Kind_KIND_QUOTA, PeriodStartUs: start.UnixMicro(),
		Tallies: []*edgev1.Tally{{
			Key: key, Route: terms.ID(cmp.Or(use.Route, "default")), Hour: p.Now().Unix() / 3600,
			Amount: int64(Must(amount.Parse(use.Amount))), Requests: 1, Internal: use.Key.GetInternal(),
		}},
	}}}
	tally := batch.Reports[0].Tallies[0]
	for _, name := range slices.Sorted(maps.Keys(use.Dimensions)) {
		tally.Dimensions = append(tally.Dimensions, &edgev1.Label{Name: name, Value: use.Dimensions[name]})
	}
	if use.PerKey {
		batch.Key = key
	}
	return batch
}

// Report sends usage to the edge service, as a proxy does.
func (p *Plane) Report(batches ...*edgev1.Batch) { p.ReportAs("3f9c1a7e", batches...) }

// ReportAs is Report from the proxy with an id. Reports of one account that race
// need an id each, since a proxy's batch is stale once a later one has landed.
func (p *Plane) ReportAs(proxy string, batches ...*edgev1.Batch) {
	for _, batch := range batches {
		batch.Sequence = p.batches.Add(1)
	}
	for some := range slices.Chunk(batches, 500) {
		p.callEdge("Sync", &edgev1.SyncRequest{Proxy: &edgev1.Proxy{Id: proxy, Name: "edge-fra-1"}, Batches: some}, &edgev1.SyncResponse{})
	}
}

// Known is what a proxy would now learn about a key's account, with the policy's version.
func (p *Plane) Known(secret string) (account *edgev1.Account, policyVersion int64) {
	var found edgev1.SyncResponse
	var news edgev1.WatchResponse
	proxy, hash := &edgev1.Proxy{Id: "3f9c1a7e", Name: "edge-fra-1"}, sha256.Sum256([]byte(secret))
	p.callEdge("Sync", &edgev1.SyncRequest{Proxy: proxy, Lookups: []*edgev1.Lookup{{KeyHash: hash[:]}}}, &found)
	p.callEdge("Watch", &edgev1.WatchRequest{Proxy: proxy}, &news)
	return found.Callers[0].Account, news.PolicyVersion
}

// Sync sends any call to the edge service.
func (p *Plane) Sync(request *edgev1.SyncRequest) *edgev1.SyncResponse {
	response := &edgev1.SyncResponse{}
	p.callEdge("Sync", request, response)
	return response
}

type edgeMessage interface {
	MarshalVT() ([]byte, error)
	UnmarshalVT([]byte) error
}

func (p *Plane) callEdge(method string, message, answer edgeMessage) {
	body := bytes.NewReader(Must(message.MarshalVT()))
	request := Must(http.NewRequestWithContext(p.tb.Context(), http.MethodPost, "/allot.edge.v1.EdgeService/"+method, body))
	request.Header.Set("Content-Type", "application/proto")
	response, err := caller{p, edgeToken}.Do(request)
	Check(p.tb, err)
	defer response.Body.Close()
	content := Must(io.ReadAll(response.Body))
	if response.StatusCode != http.StatusOK {
		p.tb.Fatalf("%s: %s", method, content)
	}
	Check(p.tb, answer.UnmarshalVT(content))
}
