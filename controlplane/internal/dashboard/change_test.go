package dashboard_test

import (
	"html"
	"net/http"
	"net/url"
	"regexp"
	"testing"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

var (
	confirmAction = regexp.MustCompile(`id="confirm" method="post" action="([^"]+)"`)
	hiddenField   = regexp.MustCompile(`type="hidden" name="(\w+)" value="([^"]*)"`)
	cancelButton  = regexp.MustCompile(`name="change" value="(\d+)"`)
)

// choose follows the link with some text.
func (v *visitor) choose(page answer, text string) answer {
	return v.get(page.find(regexp.MustCompile(`href="([^"]+)"[^>]*>` + text + `<`)))
}

// confirm posts a confirmation page's form, and gives the page that follows.
func (v *visitor) confirm(page answer) answer {
	v.tb.Helper()
	form := url.Values{}
	for _, field := range hiddenField.FindAllStringSubmatch(page.Body.String(), -1) {
		form.Set(field[1], html.UnescapeString(field[2]))
	}
	return v.get(v.post(page.find(confirmAction), form).is(http.StatusSeeOther).Header().Get("Location"))
}

// owingFifty has the account acme, which has used 60,000 units on pro.
func owingFifty(t *testing.T) (*planetest.Plane, *visitor) {
	t.Helper()
	p := planetest.Start(t, pricesPolicy(), server.Options{})
	p.Create("acme", "pro")
	p.Use("acme", "60000")
	p.SetTime("2027-01-20 00:00")
	return p, login(t, p, planetest.AdminToken)
}

func TestAChangeOfPlanIsShownBeforeItIsMade(t *testing.T) {
	p, admin := owingFifty(t)
	page := admin.get("/account/change?id=acme&kind=plan&plan=scale").is(http.StatusOK).says(
		"Plan pro scale Owed for the open periods 50.00 USD 50.00 USD units per month Included 10,000 100,000 Cap Soft Soft Used 60,000 60,000 Left 0 40,000",
		"Overage price 1 USD per 1,000 0.50 USD per 1,000", "Resets 1 Feb 2027, 00:00 UTC 1 Feb 2027, 00:00 UTC", "Unchanged: exports.")
	admin.get("/account?id=acme").says("60,000 of 10,000").omits("account.update", "whole of this period")

	admin.confirm(page).says("The plan is changed", "60,000 of 100,000", "Overage 50,000", "Cost so far 50.00 USD")
	p.Use("acme", "70000")
	admin.get("/account?id=acme").says("Overage 80,000 0.50 USD per 1,000 Cost so far 65.00 USD", "Draft 65.00 USD",
		"pro, soft cap 1 Jan – 19 Jan 2027 10,000 60,000 50,000 1 USD per 1,000 50.00 USD",
		"scale, soft cap 20 Jan – 31 Jan 2027 100,000 70,000 after 60,000 earlier 30,000 0.50 USD per 1,000 15.00 USD")
	planetest.Must(p.Admin.Correct(t.Context(), &adminv1.CorrectRequest{Account: "acme", Limit: "units", Amount: "-35000", Reason: "outage", IdempotencyKey: "k"}))
	admin.get("/account?id=acme").says("60,000 45,000 5,000 credited 1 USD per 1,000 45.00 USD")
}

func TestAChangeCanReprice(t *testing.T) {
	_, admin := owingFifty(t)
	page := admin.choose(admin.get("/account/change?id=acme&kind=set&limit=units&max=40,000"), "Now, and reprice")
	admin.confirm(page.says("Owed for the open periods 50.00 USD 20.00 USD")).says("priced on the new terms", "60,000 of 40,000", "Cost so far 20.00 USD")
	page = admin.get("/account/change?id=acme&kind=unset&limit=units").says("20.00 USD 20.00 USD", "Included 40,000 10,000")
	admin.confirm(page).says("The override is removed", "60,000 of 10,000", "Cost so far 20.00 USD")
}

func TestAChangeOfPlanNamesTheOverridesThatStay(t *testing.T) {
	p := planetest.Start(t, pricesPolicy(), server.Options{})
	p.Create("acme", "free")
	update(t, p, &adminv1.UpdateAccountRequest{Id: "acme", Overrides: map[string]string{"units": "2000"}})
	key := newKey(t, p, &adminv1.CreateKeyRequest{Account: "acme", Overrides: map[string]string{"exports": "2"}}).Key
	admin := login(t, p, planetest.AdminToken)
	keys := "The override of exports on the key " + key.Id + " stays at 2 . The new plan gives 5."

	page := admin.get("/account/change?id=acme&kind=plan&plan=scale").
		says("The override of units stays at 2,000 . The new plan gives 100,000.", keys, "Included 2,000 2,000")
	page = admin.choose(page, "Clear the account’s").says("The override of units, 2,000, is removed.", keys, "Included 2,000 100,000")
	admin.confirm(page)
	p.Use("acme", "90000")
	admin.get("/account?id=acme").says("90,000 of 100,000", "Cost so far 0.00 USD")
}

func TestScheduledChangesAreListedAndCancelled(t *testing.T) {
	p, admin := owingFifty(t)
	page := admin.choose(admin.get("/account/change?id=acme&kind=plan&plan=free"), "At the period’s end").
		says("The change is made on 1 Feb 2027, 00:00 UTC", "50.00 USD 50.00 USD", "Cap Soft Hard Used 0 0")
	page = admin.confirm(page).says("The change is scheduled", "plan: free 1 Feb 2027, 00:00 UTC, the period’s end", "60,000 of 10,000")
	cancel := url.Values{"change": {page.find(cancelButton)}}
	p.Create("rival", "free")
	admin.post("/account/cancel?id=rival", cancel).is(http.StatusNotFound)
	admin.post("/account/cancel?id=acme", cancel).is(http.StatusSeeOther)
	admin.post("/account/cancel?id=acme", cancel).is(http.StatusNotFound).says("cancelled already").omits("Scheduled changes")
	admin.post("/account/cancel?id=acme", url.Values{"change": {"first"}}).is(http.StatusBadRequest).says("not a number")

	update(t, p, &adminv1.UpdateAccountRequest{
		Id: "acme", Name: new("<b>Acme"), Overrides: map[string]string{"exports": "9"}, At: timestamppb.New(planetest.Time("2027-01-20 01:00")),
	})
	p.UsePolicy(pricesPolicy("exports:", "reports:"))
	p.WorkAt("2027-01-20 02:00")
	admin.get("/account?id=acme").says(`name: "<b>Acme"; override exports: 9 Failed 20 Jan 2027, 01:00 UTC`, `It changed nothing: unknown limit "exports"`).omits("<b>")
}

func TestAnOverrideOfZeroSaysWhatItDoes(t *testing.T) {
	_, admin := owingFifty(t)
	admin.get("/account?id=acme").says("0 refuses every call that uses the limit").omits("for none")
	page := admin.get("/account/change?id=acme&kind=set&limit=units&max=0").
		says("An override of 0 refuses every call that uses units", "Cap Soft Refuses every call")
	admin.confirm(page).says("Not in this plan Overage 50,000 Cost so far 50.00 USD")
}

func TestWhatIsOwedOutlastsItsQuota(t *testing.T) {
	p, admin := owingFifty(t)
	admin.get("/account?id=acme").omits("Owed so far")
	p.UsePolicy(pricesPolicy("units", "credits"))
	admin.get("/account?id=acme").says("Owed so far for the open periods: 50.00 USD")
	customerPage(t, p, "acme").says("Owed so far for the open periods: 50.00 USD")
	login(t, p, newKey(t, p, &adminv1.CreateKeyRequest{Account: "acme"}).Secret).get("/usage").omits("50.00")
}

func TestAMoveToCountingPerKeyShowsAFewKeys(t *testing.T) {
	p := start(t, server.Options{})
	p.Create("acme", "starter")
	for range 10 {
		newKey(t, p, &adminv1.CreateKeyRequest{Account: "acme"})
	}
	login(t, p, planetest.AdminToken).get("/account/change?id=acme&kind=plan&plan=keyed").
		says("units per month Included 100,000 –", "Included – 50,000", "Other keys’ counters that change: 7.", "Included 50 unlimited", "Unchanged: requests.")
}

func TestAChangeThatCannotBeMadeSaysWhy(t *testing.T) {
	p, admin := owingFifty(t)
	for query, cause := range map[string]string{
		"kind=plan":                       "the plan is missing",
		"kind=plan&plan=scal":             `did you mean "scale"`,
		"kind=plan&plan=free&when=monday": "now, reprice or period-end",
		"kind=set&limit=units&max=lots":   `"lots" is not a maximum`,
		"kind=unset&limit=unit":           `did you mean "units"`,
		"kind=key":                        "no such kind of change",
	} {
		admin.get("/account/change?id=acme&"+query).is(http.StatusBadRequest).says("Nothing was changed", cause)
	}
	admin.get("/account/change?id=nobody&kind=plan&plan=free&when=period-end").is(http.StatusNotFound).says(`no account "nobody"`)
	admin.post("/account/plan?id=acme", url.Values{"plan": {"free"}, "when": {"monday"}}).is(http.StatusBadRequest).says("60,000 of 10,000")

	p.UsePolicy("version: 1\nlimits: {calls: {quota: never, max: 5}}\nplans: {free: {}, pro: {}}\n")
	page := admin.get("/account/change?id=acme&kind=plan&plan=free&when=period-end").is(http.StatusBadRequest)
	page.says("no quota of the policy resets").omits("Schedule the change", "Change now")
	admin.choose(page, "Now").is(http.StatusOK).says("Change now")
}
