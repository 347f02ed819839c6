package policy

import "testing"

const twoPlans = `version: 1
limits: {units: {quota: month, max: 10}}
plans: {trial: {}, metered: {}}
`

func requiring(requirement string) string {
	return "routes:\n  /a:\n    require:\n      rule: " + requirement + "\n"
}

func TestFaultsThatSayWhatToWrite(t *testing.T) {
	const (
		trial = `there is no plan "trail" (did you mean "trial"?)`
		usesP = "routes:\n  /a:\n    charge:\n      units: p[body.model].input\n"
	)
	for source, cause := range map[string]string{
		requiring(`caller.plan != ¦"trail"`):                                   trial,
		requiring(`true && ¦"trail" == caller.plan`):                           trial,
		requiring(`caller.plan in ["metered", ¦"trail"]`):                      trial,
		requiring(`caller.plan in ¦"metered, trail"`):                          trial,
		requiring(`default(caller.plan, "") == ¦"trail"`):                      trial,
		requiring(`caller.plan == ¦"gold"`):                                    "the plans are trial, metered",
		"variables: {plan: caller.plan}\n" + requiring(`plan == ¦"trail"`):     trial,
		"tables: {cheap: [trail]}\n" + requiring(`caller.plan in ¦cheap`):      "in cheap: " + trial,
		"tables: {p: {a: {input: ¦$2.50}, b: {input: 3}}}\n" + usesP:           "leave out the currency",
		"tables: {p: {a: {input: 3}, b: {input: ¦2.50 EUR}}}\n" + usesP:        "leave out the currency",
		"tables: {p: {a: ¦2.50€}}":                                             "leave out the currency",
		"tables: {p: {a: {i: 1, o: 2}}}\n" + requiring("p[body.m]¦.input > 0"): `no column "input": it has i, o`,
		requiring(`body.model.startsWith¦("gpt")`):                             "a table whose key is a prefix",
		requiring(`{condition: body.a, message: "Not on ¦{plan}."}`):           "would see {plan} as it is",
		requiring(`{condition: body.a, message: "¦{units.max|grouped}"}`):      "not a template",
		`responses: {headers: {fields: {X-Cost: "¦{cost}"}}}`:                  "write {charged}",
		`responses: {headers: {fields: {X-Cost: "¦{units.cost}"}}}`:            "{units.charged}",
		`responses: {error: {exceeded: {message: "¦{charged}"}}}`:              "write {cost}",
	} {
		wantFault(t, twoPlans+source, cause)
	}
}

func TestWhatOnlyLooksLikeSuchAFault(t *testing.T) {
	for _, source := range []string{
		requiring(`caller.plan in ["trial", "metered"] && caller.account != "trail"`),
		requiring(`default(caller.plan, "none") != "none"`),
		"tables: {paid: [meter*, trial]}\n" + requiring("caller.plan in paid"),
		`tables: {shown: {a: "$2.50"}, size: {a: 7B}}`,
		requiring(`{condition: body.a, message: 'Send {"a": true} to /jobs/{id}.'}`),
	} {
		if _, err := Load("p.yaml", []byte(twoPlans+source)); err != nil {
			t.Errorf("%v\nin\n%s", err, source)
		}
	}
}
