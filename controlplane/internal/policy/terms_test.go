package policy

import "testing"

func TestFaultsOfCreditsCeilingsAndTiers(t *testing.T) {
	const soft = "max: 100, cap: soft, "
	tiers := func(list string) string { return soft + "overage: {currency: EUR, tiers: " + list + "}" }
	for terms, cause := range map[string]string{
		tiers("[{up_to: 50, price: 2}, {up_to: ¦50, price: 1}, {price: 1}]"): "rising order",
		tiers("[{up_to: ¦50, price: 2}]"):                                    "the last tier",
		tiers("[¦{price: 2}, {price: 1}]"):                                   "up_to",
		tiers("¦[]"):                                                         "a list of 1 to 10",
		soft + "overage: {price: ¦1, currency: EUR, tiers: [{price: 1}]}":    `cannot go with "tiers"`,
		soft + "ceiling: ¦99":                                                "below the maximum",
		soft + "ceiling: ¦0":                                                 "above zero",
		"max: 100, ceiling: ¦200":                                            `needs "cap: soft"`,
		"max: 0, cap: ¦prepaid, per: key":                                    "per: account",
		"max: 0, cap: prepaid, overage: ¦{price: 1, currency: EUR}":          "a prepaid cap is never passed",
	} {
		wantFault(t, "version: 1\nlimits: {units: {quota: month}}\nplans: {p: {units: {"+terms+"}}}\n", cause)
	}
}

func TestFaultsOfCallers(t *testing.T) {
	for limit, cause := range map[string]string{
		"¦{quota: day, per: global}":                       `"max"`,
		"{quota: day, max: 1, by: ¦response.body.user}":    "response",
		"{quota: day, max: 1, by: ¦query.user, per: key}":  "inside each account",
		`{quota: day, max: 1, by: ¦headers.authorization}`: "may hold a key",
		"{quota: day, max: 1, by: ¦headers.x-user}":        `headers["x-user"]`,
		"{quota: day, max: 1, max_values: ¦5}":             `"by"`,
		"{quota: day, max: 1, per: global, cap: ¦soft}":    "not billed",
	} {
		wantFault(t, "version: 1\nlimits: {units: "+limit+"}\nplans: {p: {}}\n", cause)
	}
}
