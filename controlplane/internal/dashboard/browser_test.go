package dashboard_test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	"github.com/allotproxy/allot/internal/testserver"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

var screenshots = flag.String("screenshots", "", "save a picture of each page in this directory")

var routes = []string{"POST /v1/matrix", "POST /v1/route", "GET /v1/geocode/search", "GET /v1/geocode/autocomplete"}

type browser struct {
	t    *testing.T
	ctx  context.Context
	site string
}

func startBrowser(t *testing.T, p *planetest.Plane) browser {
	t.Helper()
	path := testserver.Need(t, "install it to test the dashboard in a browser", "chromium")
	site := httptest.NewServer(p.Handler())
	t.Cleanup(site.Close)
	options := append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.WSURLReadTimeout(2*time.Minute),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.Flag("hide-scrollbars", true),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	ctx, giveUp := context.WithTimeout(context.WithoutCancel(t.Context()), 5*time.Minute)
	t.Cleanup(giveUp)
	ctx, stop := chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	b := browser{t, ctx, site.URL}
	b.do(chromedp.EmulateViewport(1200, 860))
	// A headless window has no focus until a key is pressed in it.
	planetest.Must(chromedp.Call(ctx, emulation.SetFocusEmulationEnabled, emulation.SetFocusEmulationEnabledParams{Enabled: true}))
	return b
}

type step = chromedp.Action[chromedp.Void]

func (b browser) do(steps ...step) {
	b.t.Helper()
	planetest.Check(b.t, chromedp.Do(b.ctx, steps...))
}

// follow does steps that lead to another page.
func (b browser) follow(steps ...step) {
	b.t.Helper()
	_, err := chromedp.RunResponse(b.ctx, steps...)
	planetest.Check(b.t, err)
}

func (b browser) open(target string) { b.do(chromedp.Navigate(b.site + target)) }

func (b browser) eval(expression string) string {
	b.t.Helper()
	result, err := chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
	planetest.Check(b.t, err)
	return result
}

func (b browser) says(part string) {
	b.t.Helper()
	if text := b.eval("document.body.innerText"); !strings.Contains(text, part) {
		b.t.Fatalf("no %q in: %s", part, text)
	}
}

// tabTo presses Tab until an element has the focus, and checks that this shows.
func (b browser) tabTo(selector string) {
	b.t.Helper()
	for presses := 0; b.eval(fmt.Sprintf("document.activeElement.matches(%q)", selector)) != "true"; presses++ {
		if b.do(chromedp.KeyEvent(kb.Tab)); presses == 60 {
			b.t.Fatalf("Tab never reaches %s", selector)
		}
	}
	planetest.Same(b.t, "the outline of "+selector, b.eval("getComputedStyle(document.activeElement).outlineStyle"), "solid")
}

func (b browser) enter(selector, text string) {
	b.t.Helper()
	b.tabTo(selector)
	b.follow(chromedp.KeyEvent(text + kb.Enter))
}

// inspect checks the open page at a desktop's width and at a small phone's.
func (b browser) inspect(name string) {
	b.t.Helper()
	for what, c := range map[string][2]string{
		"the style sheet applies": {"getComputedStyle(document.body).margin", "0px"},
		"loaded from elsewhere":   {"performance.getEntriesByType('resource').filter(r => !r.name.startsWith(location.origin)).length", "0"},
		"injected or inline":      {"document.querySelectorAll('script, style, [style], main img, [onerror]').length", "0"},
		"fields without a name":   {"[...document.querySelectorAll('input:not([type=hidden]), select')].filter(e => !e.labels.length && !e.ariaLabel).length", "0"},
	} {
		planetest.Same(b.t, name+": "+what, b.eval(c[0]), c[1])
	}
	for _, width := range []int64{360, 1200} {
		b.do(chromedp.EmulateViewport(width, 860))
		planetest.Same(b.t, name+": the page's width", b.eval("document.documentElement.scrollWidth"), fmt.Sprint(width))
		if *screenshots != "" {
			picture := planetest.Must(chromedp.Run(b.ctx, chromedp.FullScreenshot(100)))
			planetest.Check(b.t, os.WriteFile(filepath.Join(*screenshots, fmt.Sprintf("%s-%d.png", name, width)), picture, 0o600))
		}
	}
}

// addCustomers plays two months of a small routing API.
func addCustomers(t *testing.T, p *planetest.Plane) {
	t.Helper()
	p.SetTime("2026-12-01 09:00")
	create := func(id, name, plan string) {
		planetest.Must(p.Admin.CreateAccount(t.Context(), &adminv1.CreateAccountRequest{Id: id, Name: name, Plan: plan}))
	}
	create("harbour-freight-lines", "Harbour Freight Lines", "scale")
	var keys []*adminv1.Key
	for _, name := range []string{"dispatch", "driver app", "website", "monitoring"} {
		keys = append(keys, newKey(t, p, &adminv1.CreateKeyRequest{
			Account: "harbour-freight-lines", Labels: map[string]string{"name": name}, Internal: name == "monitoring",
		}).Key)
	}
	random := rand.New(rand.NewPCG(1, 2))
	for ; p.Now().Before(planetest.Time("2027-01-28 00:00")); p.Pass(24 * time.Hour) {
		units := 1500 + 14*int(p.Now().Sub(planetest.Time("2026-12-01 00:00")).Hours()/24) + random.IntN(350)
		if p.Now().Weekday()%6 == 0 {
			units /= 2
		}
		var batches []*edgev1.Batch
		for i, share := range []int{61, 29, 14, 3} {
			for j, part := range []int{47, 31, 16, 6} {
				use := planetest.Use{Account: keys[i].Account, Amount: strconv.Itoa(units * share * part / 100), Key: keys[i], Route: routes[j]}
				batches = append(batches, p.Admit(use))
			}
		}
		p.Report(batches...)
	}
	p.Pass(-12 * time.Hour)
	p.Work()
	watches := &adminv1.SetHoldsRequest{Account: keys[0].Account, Limit: "watches"}
	for i := range 212 {
		watches.Holds = append(watches.Holds, &adminv1.NewHold{Id: strconv.Itoa(i)})
	}
	planetest.Must(p.Admin.SetHolds(t.Context(), watches))
	p.Report(&edgev1.Batch{Account: keys[0].Account, Reports: []*edgev1.Report{
		{Limit: terms.ID("per_minute"), Kind: edgev1.Kind_KIND_BUCKET, Spent: int64(1480 * amount.One)},
	}})
	for _, c := range [][4]string{
		{"alder-couriers", "Alder Couriers", "starter", "91240.4"}, {"brightmile", "Brightmile Delivery", "free", "10000"},
		{"cobalt-transit", "Cobalt Transit", "starter", "34018"}, {"field-atlas", "", "free", "1207.7"},
	} {
		create(c[0], c[1], c[2])
		p.Use(c[0], c[3])
	}
}

func TestInABrowser(t *testing.T) {
	p := start(t, server.Options{})
	addCustomers(t, p)
	b := startBrowser(t, p)

	// All that follows is done by keyboard.
	b.open("/plans")
	b.inspect("login")
	b.enter("[name=secret]", planetest.AdminToken)
	planetest.Same(t, "the page and its script's view of cookies", b.eval("location.pathname + location.search + document.cookie"), "/plans")
	b.inspect("plans")
	b.enter("nav [href='/proxies']", "")
	b.inspect("proxies")
	b.enter("nav [href='/']", "")
	b.inspect("accounts")
	b.enter("[name=q]", "harbour")
	b.enter("#accounts td a", "")
	b.says("Soft cap")
	b.inspect("account")

	b.enter("#link button", "")
	customerLink := b.eval("document.getElementById('secret').value")
	b.enter("[name=max]", "6,000,000")
	b.says("Override units with 6,000,000")
	b.enter("#confirm button", "")
	b.says("of 6,000,000")
	b.enter(".override button", "")
	b.enter("#confirm button", "")
	b.says("of 5,000,000")
	b.enter("#key [name=name]", "test")
	secret := b.eval("document.getElementById('secret').value")
	b.inspect("new-key")
	b.tabTo("#keys [aria-label^=Rotate]")
	b.do(chromedp.KeyEvent(kb.Enter))
	b.tabTo("#keys [aria-label^=Restrict]")
	b.do(chromedp.KeyEvent(kb.Enter))
	b.inspect("key-forms")
	p.Pass(time.Minute) // The proxy that reported is too old for an expiry, so it must fall silent.
	b.enter("#keys [name=expires]", "2030-01-31")
	b.says("expires 31 Jan 2030")
	b.tabTo("#keys summary")
	b.do(chromedp.KeyEvent(kb.Enter))
	b.enter("#keys .danger", "")
	b.says("The key is revoked")
	b.enter("header button", "")
	b.enter("[name=secret]", secret)
	b.says("neither a working API key")

	b.do(chromedp.Navigate(customerLink))
	b.inspect("customer")
	b.enter(".tabs a", "")
	b.says("units in 48 hours")

	const markup = `"><img src=x onerror=alert(1)></title><script>alert(1)</script>&id=../{{.}}`
	id := markup + strings.Repeat("W", 50)
	planetest.Must(p.Admin.CreateAccount(t.Context(), &adminv1.CreateAccountRequest{Id: id, Name: markup + "\u202e", Plan: "free"}))
	key := newKey(t, p, &adminv1.CreateKeyRequest{Account: id, Labels: map[string]string{markup[:60]: markup}})
	p.Report(p.Admit(planetest.Use{Account: id, Amount: "9000", Key: key.Key}))
	b.open("/")
	b.enter("[name=secret]", planetest.AdminToken)
	b.inspect("odd-accounts")
	b.open("/?q=" + url.QueryEscape(markup))
	b.enter("#accounts td a", "")
	b.says(id)
	b.inspect("odd-account")
	b.tabTo("#plan select")
	b.do(chromedp.KeyEvent(kb.ArrowDown))
	b.enter("#plan button", "")
	b.inspect("odd-confirm")
	b.enter("#confirm button", "")
	planetest.Same(t, "plan", planetest.Must(p.Admin.GetAccount(t.Context(), &adminv1.GetAccountRequest{Id: id})).Account.Plan, "starter")

	blocked := b.eval("(s => (s.textContent = 'window.ran = true', document.body.append(s), !window.ran))(document.createElement('script'))")
	planetest.Same(t, "the content policy blocks a script", blocked, "true")
}

func TestChangingAPlanInABrowser(t *testing.T) {
	p := planetest.Start(t, pricesPolicy(), server.Options{})
	planetest.Must(p.Admin.CreateAccount(t.Context(), &adminv1.CreateAccountRequest{Id: "acme", Name: "Acme Ltd", Plan: "pro", Overrides: map[string]string{"units": "12000"}}))
	newKey(t, p, &adminv1.CreateKeyRequest{Account: "acme", Overrides: map[string]string{"exports": "2"}})
	p.Use("acme", "60000")
	p.SetTime("2027-01-20 09:30")
	b := startBrowser(t, p)
	b.open("/account?id=acme")
	b.enter("[name=secret]", planetest.AdminToken)
	choosePlan := func(keys string) {
		b.tabTo("#plan select")
		b.do(chromedp.KeyEvent(keys))
		b.enter("#plan button", "")
	}

	choosePlan(kb.ArrowDown)
	b.says("The override of units stays at 12,000")
	b.inspect("confirm")
	b.enter("#kept [href*='overrides=clear']", "")
	b.enter("#when [href*='when=reprice']", "")
	b.says("48.00 USD\t0.00 USD")
	b.inspect("confirm-reprice")
	b.enter("#when [href*='when=now']", "")
	b.enter("#confirm button", "")
	b.says("of 100,000")

	p.Use("acme", "70000")
	choosePlan(kb.Home)
	b.enter("#when [href*='when=period-end']", "")
	b.enter("#confirm button", "")
	b.says("plan: free")
	b.says("63.00 USD")
	b.inspect("scheduled")
	b.enter("#scheduled button", "")
	b.says("The scheduled change is removed")
	planetest.Same(t, "lists of scheduled changes", b.eval("document.querySelectorAll('#scheduled').length"), "0")
}
