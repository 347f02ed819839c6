package policy

import (
	"fmt"
	"strings"
	"testing"
)

const twoLimits = `version: 1
limits:
  units: {quota: day, max: 9}
  rate:  {bucket: 1m, max: 9}
plans: {free: {}}
`

// A filter of the first release would ignore much of these, and so charge wrongly, unless it refused the whole policy.
func TestOnlyNewFeaturesNeedFormat2(t *testing.T) {
	for addition, want := range map[string]uint32{
		"routes: {/a: {charge: {units: {cost: response.body.n, reserve: body.n, fallback: query.n}, rate: 2}}}": 1,
		"routes: {/a: {charge: {units: request.bytes}, require: {small: body.n < 5}}}":                          1,
		"variables: {two: 2}\nroutes: {/a: {charge: {units: two}}}":                                             1,
		"responses: {error: {exceeded: {message: no}}}":                                                         1,

		"tables: {t: [a]}":                                                                  2,
		"routes: {'/{id}:cancel': {}}":                                                      2,
		"routes: {/a: {charge: {rate: response.body.n}}}":                                   2,
		"routes: {/a: {charge: {rate: request.bytes}}}":                                     2,
		"routes: {/a: {charge: {units: response.bytes}}}":                                   2,
		"routes: {/a: {charge: {units: request.bytes + response.status}}}":                  2,
		"routes: {/a: {charge: {units: 'sum(body, x, 1)'}}}":                                2,
		"routes: {/a: {charge: {units: {cost: 1, client_left: cost}}}}":                     2,
		"routes: {/a: {charge: {units: {cost: response.body.n, fallback: request.bytes}}}}": 2,
		"routes: {/a: {charge: {units: {cost: response.body.n, reserve: request.bytes}}}}":  2,
		"routes: {/a: {require: {pro: 'caller.plan == \"free\"'}}}":                         2,
		"routes: {/a: {require: {small: {condition: body.n < 5, message: Too large.}}}}":    2,
		"routes: {/a: {dimensions: {model: body.model}}}":                                   2,
		"routes: {/a: {set_field: {field: body.a, value: 1}}}":                              2,
		"routes: {/a: {responses: {headers: none}}}":                                        2,
		"responses: {error: {reserved: busy}}":                                              2,
		"responses: {error: {headers: {x-a: b}}}":                                           2,
		"responses: {headers: {fields: {x-cost: '{charged}'}}}":                             2,
	} {
		policy, err := Load("p.yaml", []byte(twoLimits+addition))
		if err != nil || policy.Format != want {
			t.Errorf("%s: got format %d and %v, want %d", addition, policy.GetFormat(), err, want)
		}
	}
}

func TestFaultsOfTablesVariablesAndRules(t *testing.T) {
	const price = "tables: {price: {a: {input: 1}}, names: [a]}\nroutes:\n  /a:\n    charge:\n      units: "
	for addition, cause := range map[string]string{
		"tables: {t: {a: 1, ¦A: 2}}":                          `the same key as "a"`,
		"tables: {t: {¦a*b: 1}}":                              "only at the end",
		"tables: {t: {a: 1, b: ¦one}}":                        "not a number",
		"tables: {t: {a: {x: 1, y: 2}, b: ¦{x: 1}}}":          `needs "y"`,
		"tables: {t: {a: {x: 1}, b: {x: 1, ¦z: 2}}}":          `unknown key "z"`,
		"tables: {t: ¦{}}":                                    "has no rows",
		"tables: {¦body: [a]}":                                "another meaning",
		"tables: {t: [a]}\nvariables: {¦t: 1}":                "both a table and a variable",
		"variables: {a: ¦b + 1, b: 2}":                        `unknown name "b"`,
		"variables: {a: 1 + ¦a}":                              `unknown name "a"`,
		price + "price[body.m]¦.inpt":                         `no column "inpt" (did you mean "input"?)`,
		price + "¦price[body.m]":                              "as in price[body.model].input",
		price + "¦names[body.m]":                              "only after `in`",
		price + "{cost: request.bytes, client_left: ¦1}":      "as the bytes pass",
		"routes: {/a: {dimensions: {¦key: body.m}}}":          "already broken down",
		"routes: {/a: {dimensions: {m: ¦response.body.m}}}":   "before the request is forwarded",
		"routes: {/a: {set_field: {field: ¦a.b, value: 1}}}":  "not a field of the body",
		"routes: {all: {set_field: ¦{}}}":                     "a single route",
		"routes: {/a: {require: {x: ¦{message: No.}}}}":       `needs "condition"`,
		"responses: {error: {headers: {¦Content-Length: 1}}}": "belongs to HTTP",

		"variables: {late: response.status}\nroutes: {/a: {require: {x: ¦late == 200}}}": "in late: response.status cannot be read here",
	} {
		wantFault(t, twoLimits+addition, cause)
	}
}

func TestVariablesCannotMultiplyWithoutBound(t *testing.T) {
	source := twoLimits + "variables:\n  v0: body.n\n"
	for i := 1; i < 40; i++ {
		source += fmt.Sprintf("  v%d: v%d + v%[2]d\n", i, i-1)
	}
	if faults := faultsOf(t, source); !strings.Contains(faults[0].Message, "too long once its variables are written out") {
		t.Errorf("got %v", faults[0])
	}
}

func TestATableOfAThousandModels(t *testing.T) {
	var source strings.Builder
	source.WriteString(twoLimits + "routes: {/a: {charge: {units: 'price[body.model].output'}}}\ntables:\n  price:\n")
	for i := range 1000 {
		fmt.Fprintf(&source, "    vendor/model-%d-20270101: {input: 0.15, cached: 0.075, output: %d}\n", i, i)
	}
	if policy, err := Load("p.yaml", []byte(source.String())); err != nil || len(policy.Tables[0].Rows) != 1000 {
		t.Fatal(err)
	}
}
