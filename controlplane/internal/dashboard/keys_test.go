package dashboard_test

import (
	"net/http"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/render"
)

func TestKeysAreRestrictedAndRotated(t *testing.T) {
	planetest.EachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		p := start(t, server.Options{Database: fresh(t)})
		p.Create("acme", "keyed")
		p.Create("rival", "free")
		admin := login(t, p, planetest.AdminToken)
		post := func(name string, form url.Values) answer { return admin.post("/account/"+name+"?id=acme", form) }
		post("key", url.Values{"expires": {"<b>soon"}}).is(http.StatusBadRequest).says("the expiry").omits("<b>")
		post("key", url.Values{"routes": {"POST /v1/rout"}}).is(http.StatusBadRequest).says(`did you mean "POST /v1/route"`)
		created := post("key", url.Values{"expires": {"2027-01-10 15:00"}, "routes": {"POST /v1/route\r\n\r\n default "}})
		first := created.find(secretField)
		created.says("starts with "+first[:9], "expires 10 Jan 2027, 15:00 UTC", "only POST /v1/route ; default")
		id := planetest.Must(p.Admin.ListKeys(t.Context(), &adminv1.ListKeysRequest{Account: "acme"})).Keys[0].Id
		withFirst := login(t, p, first)

		rivals := newKey(t, p, &adminv1.CreateKeyRequest{Account: "rival"}).Key.Id
		post("rotate", url.Values{"key": {rivals}, "grace": {"0s"}}).is(http.StatusNotFound)
		post("restrict", url.Values{"key": {rivals}, "routes": {"default"}}).is(http.StatusNotFound)
		post("rotate", url.Values{"key": {id}}).is(http.StatusBadRequest).says("choose when")
		second := post("rotate", url.Values{"key": {id}, "grace": {"1h"}}).says("The old one works until 10 Jan 2027, 13:00 UTC").find(secretField)
		withSecond := login(t, p, second)
		withFirst.get("/usage").is(http.StatusOK)
		withSecond.get("/usage").is(http.StatusOK).says(id)

		p.Pass(time.Hour)
		withFirst.get("/usage").is(http.StatusSeeOther)
		withFirst.post("/login", url.Values{"secret": {first}}).is(http.StatusForbidden)
		withSecond.get("/usage").is(http.StatusOK)
		used, _ := render.ParseKeyID(id)
		p.Sync(&edgev1.SyncRequest{Proxy: &edgev1.Proxy{Id: "p", NewestFormat: 2}, UsedKeys: []uint64{used}})
		p.Work()

		p.Pass(2 * time.Hour)
		withSecond.get("/usage").is(http.StatusSeeOther)
		withSecond.post("/login", url.Values{"secret": {second}}).is(http.StatusForbidden)
		admin.get("/account?id=acme").says(id+" Expired", "10 Jan 2027 10 Jan 2027, 13:00 UTC").omits(first, second)
		post("restrict", url.Values{"key": {id}, "expires": {""}, "routes": {""}}).is(http.StatusSeeOther)
		admin.get("/account?id=acme").omits("Expired", "<small>only")
		login(t, p, second)
	})
}

func TestAPrefixStaysText(t *testing.T) {
	p := start(t, server.Options{})
	key := &adminv1.KeyRecord{Sha256: strings.Repeat("ab", 32), Prefix: "<img src=x>"}
	planetest.Must(p.Admin.ImportAccounts(t.Context(), &adminv1.ImportAccountsRequest{
		Accounts: []*adminv1.AccountRecord{{Id: "acme", Plan: "free", Keys: []*adminv1.KeyRecord{key}}},
	}))
	login(t, p, planetest.AdminToken).get("/account?id=acme").says("starts with " + key.Prefix).omits(key.Prefix)
}

func TestAProxyThatIsTooOldIsMarked(t *testing.T) {
	p := start(t, server.Options{})
	admin := login(t, p, planetest.AdminToken)
	p.Sync(&edgev1.SyncRequest{Proxy: &edgev1.Proxy{Id: "p1"}, PolicyVersion: 1})
	admin.get("/proxies").omits("Too old")
	p.UsePolicy(string(planetest.Must(os.ReadFile("testdata/policy.yaml"))) + "  POST /{model}:generate: {charge: {units: 1}}\n")
	admin.get("/proxies").says("p1 Too old It cannot run the policy in force, and runs the last one that it can")
}
