package celexpr

import (
	"errors"
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/pricing"
)

const body = `{"n": 3, "half": 0.5, "lat": -12, "digits": "42", "model": "big", "other": "big", "hd": true, "none": null,
	"text": "héllo", "items": [{"n": 7}, {"n": 8}], "a-b": 2, "ids": ["x", "y"]}`

// open sends one request through a policy whose only charge is the given one.
func open(t *testing.T, charge *edgev1.Charge, requirements ...*edgev1.Requirement) *pricing.Call {
	t.Helper()
	book, err := pricing.NewBook(&edgev1.Policy{
		Limits:       []*edgev1.Limit{{}},
		Routes:       []*edgev1.Route{{Path: "/:id", Charges: []*edgev1.Charge{charge}, Requirements: requirements}},
		DefaultRoute: &edgev1.Route{},
	})
	if err != nil {
		t.Fatalf("it compiled, but: %v", err)
	}
	call := new(pricing.Call)
	book.Open(call, "POST", "/12?limit=25&q=a+b", [][2]string{{"x-rows", "4"}, {":authority", "api"}})
	call.ReadBody([]byte(body))
	return call
}

func price(t *testing.T, source string) string {
	t.Helper()
	program, _, err := new(Names).Compile(source, Cost, []string{"id"})
	if err != nil {
		t.Fatalf("%s: %v", source, err)
	}
	costs, fault := open(t, &edgev1.Charge{Cost: program}).Quote(nil)
	if fault != nil {
		return fault.Message
	}
	return costs[0].String()
}

func TestCosts(t *testing.T) {
	for source, want := range map[string]string{
		"0.1": "0.1", ".5": "0.5", "0.5E1": "5", "0x10 + 1u": "17", "0.0": "0",
		"0.1 + 0.2": "0.3", "1 / 3": "0.333334", "1 / 3 * 3": "1", "7 / 2": "3.5", "7 % 2.5": "2", "2 - -0.5": "2.5", "5 + -body.n": "2",
		"1234567890123.000001": "1234567890123.000001", "'é' == 'é' ?\n 0.25 : 1": "0.25", "2 * (1 + 2) // six": "6",
		"min(4, body.n, 5) + max(1, body.half)": "4", "ceil(body.half) + floor(2.9) + int(7 / 2)": "6",
		"size(body.items) * body.items[1].n": "16", "body.items.size()": "2", `body["a-b"]`: "2",
		"size(string(body.text))": "5", "size(query.q)": "3", "query.limit / 10": "2.5", `headers["X-Rows"] * path.id`: "48",
		"int(body.digits) + double(body.half)": "42.5", "int(default(body.digits, 1))": "42", "signed(body.lat) + 20": "8",
		"default(body.absent, 9)": "9", "default(body.none, default(query.absent, body.n))": "3", "default(size(body.absent) * 2, 1)": "1",
		"min(10, 100)": "10", "min(1,2)": "1", "min(5,1000)": "5", "min(0.5,100)": "0.5", "min(body.n,100)": "3", "8 * 0.125": "1",
		"2 * 1.234": "2.468", "2 * 1.50": "3", "0.100 + 1000.500": "1000.6", "body.model == '10,000' ? 1 : 2 // 10_000": "2",
		"default(body.items[2].n, 1)": "1", "body.hd ? 2 : 1": "2",

		"body.absent":                          "body.absent is missing",
		"body.digits":                          "body.digits must be a number",
		"default(body.digits, 1)":              "body.digits must be a number",
		"body.model * default(body.absent, 1)": "body.model must be a number",
		"body.gone * default(body.absent, 1)":  "body.gone is missing",
		"int(body.half)":                       "body.half must be a whole number",
		"body.lat * body.lat":                  "body.lat must not be negative",
		"size(body.text)":                      "body.text must be a list",
		"size(string(body.items))":             "body.items must be a string",
		"body.n ? 1 : 2":                       "body.n must be true or false",
		"body.n == 'a' ? 1 : 2":                "body.n must be a string",
		"body.items.n":                         "body.items.n cannot be read: body.items is not an object",
		"1 / (body.n - 3)":                     "the expression divides by zero",
		"1 - body.n":                           "the cost is negative",
		"body.n * 1e13":                        "the cost is too large",
		"body.n * 1e20 * 1e20":                 "the expression reaches a number that is too large or has too many digits",
	} {
		if got := price(t, source); got != want {
			t.Errorf("%s: got %q, want %q", source, got, want)
		}
	}
}

func TestConditions(t *testing.T) {
	for _, source := range []string{
		"true", "body.hd", "body.hd == true", "body.n <= 3 && body.n >= 3", "body.n < 3.1 && body.n > 2.9", "body.n != 4", "body.n == 3.0",
		"body.lat >= -90", "default(body.lat, 0) < 0", "body.model in ['small', 'big']", "!(body.n in [1, 2])", "query.limit == 25",
		"query.q == 'a b'", "query.q != path.id", "string(body.model) == body.other", "headers.host == 'api'",
		"has(body.n) && !has(body.none) && !has(query.absent) && has(headers['x-rows'])",
		"!has(body.absent) || body.absent > 1", "!(has(body.absent) && body.absent > 1)", "default(body.absent, 'a') == 'a'",
		"default(body.absent, true)", "(body.hd ? body.model : 'b') == 'big'",
	} {
		if got := price(t, "("+source+") ? 1 : 0") + price(t, "!("+source+") ? 1 : 0"); got != "10" {
			t.Errorf("%s: got %q", source, got)
		}
	}
}

func TestIDs(t *testing.T) {
	for source, want := range map[string][]string{
		"path.id": {"12"}, "body.n": {"3"}, "body.ids": {"x", "y"}, "default(body.absent, 'one')": {"one"},
		"body.hd ? string(body.model) : query.q": {"big"}, "body.items": nil,
	} {
		program, _, err := new(Names).Compile(source, IDs, []string{"id"})
		if err != nil {
			t.Fatalf("%s: %v", source, err)
		}
		if got := open(t, &edgev1.Charge{HoldIds: program}).HoldIDs(program); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %q, want %q", source, got, want)
		}
	}
}

func TestInfo(t *testing.T) {
	for source, want := range map[string]Info{
		"body.n":                 {},
		"body.n * request.bytes": {ReadsUpload: true},
		"response.body.n":        {ReadsResponse: true},
		"response.headers['X-A'] + response.headers['x-a']": {ReadsResponse: true, ResponseHeaders: []string{"x-a"}},
	} {
		if _, got, err := new(Names).Compile(source, Final, nil); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", source, got, err)
		}
	}
}

func TestErrors(t *testing.T) {
	for _, test := range []struct {
		use            Use
		source, at, in string
	}{
		{Cost, " ", " ", "empty"},
		{Cost, "1 +", "", "ends too soon"},
		{Cost, "'é' == 'é' ? 1 : bdoy.n", "bdoy.n", `unknown name "bdoy" (did you mean "body"?)`},
		{Cost, "1 +\n request.body.n", "request.body.n", `(did you mean "body"?)`},
		{Final, "request.byte", "request.byte", `(did you mean "request.bytes"?)`},
		{Cost, "id", "id", `(did you mean "path.id"?)`},
		{Cost, "sources", "sources", "the names are body, caller.account"},
		{Cost, "path.ib", "path.ib", `no path parameter "ib" (did you mean "id"?)`},
		{Cost, "siz(body.a)", "(body.a)", `(did you mean "size"?)`},
		{Cost, "body.a.map(i, i.n)", "(i, i.n)", `unknown function "map"`},
		{Cost, "min(1)", "(1)", "two arguments or more"},
		{Cost, "ceil(1, 2)", "(1, 2)", "one argument"},
		{Cost, "1 + 'a'", "'a'", "this is a string, and a number is needed"},
		{Cost, "body.n > 1", "> 1", "this is true or false, and a number is needed"},
		{Condition, "body.n + 1", "+ 1", "this is a number, and true or false is needed"},
		{Condition, "query.hd", "query.hd", "compare it"},
		{Condition, "body.a == body.b", "== body.b", "type to compare is unclear"},
		{Condition, "body.a == null", "null", "has(field)"},
		{Condition, "body.a in body.b", ".b", "written out"},
		{Cost, "body.a[body.i]", "[body.i]", "an index must be"},
		{Cost, "query.a.b", "query.a.b", "takes one name"},
		{Cost, "headers['a b']", "headers['a b']", "not a header name"},
		{Cost, "size('a')", "'a')", "takes a field"},
		{Cost, "response.status", "response.status", "before the request is forwarded"},
		{Cost, "request.bytes + response.bytes", "response.bytes", "needed before the request is forwarded"},
		{BodyCondition, "caller.plan == 'pro'", "caller.plan == 'pro'", "before the caller is known"},
		{EventCondition, "response.status == 200", "response.status == 200", "each event is judged as it arrives"},
		{Cost, "sum(body.a, x, x.n * body.rate)", "body.rate)", "use body outside"},
		{Cost, "sum(body.a, x, sum(x.b, y, x.n))", "x.n))", "inside another sum"},
		{Cost, "sum(query.a, x, 1)", ".a, x, 1)", "a list in a body"},
		{Cost, "sum(body.a, body, 1)", "body, 1)", "a new name"},
		{Cost, "sum(body.a)", "(body.a)", "a name for its elements"},
		{Final, "response.events", "response.events", "count it with size()"},
		{Cost, "caller.plan", "caller.plan", "this is a string, and a number is needed"},
		{IDs, "1 + 1", "+ 1", "an id or a list of ids is needed"},
		{Cost, "min(body.n, 10,000)", "10,000)", "write 10000, or put a space after the comma"},
		{Cost, "min(body.n, 1,250,500.5)", "1,250,500.5)", "write 1250500.5,"},
		{Cost, "body.n * 10,000", "10,000", "write 10000,"},
		{Cost, "min(body.n, 10.000)", "10.000)", "write 10000 or 10"},
		{Condition, "body.n > -1.500", "-1.500", "write -1500 or -1.5"},
		{Cost, "min(body.n, 10_000)", "10_000)", "write 10000"},
		{Cost, "min(body.n, 10, 000)", "000)", "leading zero"},
		{Cost, "body.n * 010", "010", "leading zero"},
		{Cost, "body.n * 00.5", "00.5", "leading zero"},
		{Cost, "-1", "-1", "the cost is negative"},
		{Cost, "1e13", "1e13", "the cost is too large"},
		{Cost, "body.n / (1 - 1)", "body.n / (1 - 1)", "divides by zero"},
		{Cost, "body.n * 1e40", "body.n * 1e40", "1e40 is too large"},
		{IDs, "1 / 0 > 1 ? 'a' : 'b'", "1 / 0 > 1 ? 'a' : 'b'", "divides by zero"},
	} {
		_, _, err := new(Names).Compile(test.source, test.use, []string{"id"})
		var fault *Error
		if !errors.As(err, &fault) {
			t.Errorf("%s: got %v", test.source, err)
		} else if at := test.source[fault.Offset:]; at != test.at || !strings.Contains(fault.Message, test.in) {
			t.Errorf("%s: got %q at %q, want %q at %q", test.source, fault.Message, at, test.in, test.at)
		}
	}
}

func TestSizeLimits(t *testing.T) {
	for source, want := range map[string]string{
		strings.Repeat("1+", 47) + "1":                            "",
		strings.Repeat("1+", 48) + "1":                            "nested more than 48",
		strings.Repeat("(", 900) + "1" + strings.Repeat(")", 900): "nested more than 48",
		"max(" + strings.Repeat("1,", 1000) + "1)":                "",
		"1" + strings.Repeat(" ", 2048):                           "longer than 2048",
	} {
		if _, _, err := new(Names).Compile(source, Cost, nil); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%.20s: got %v, want %q", source, err, want)
		}
	}
}

func TestTheManualsExamplesCompile(t *testing.T) {
	page, err := os.ReadFile("../../../docs/expressions.md")
	if err != nil {
		t.Fatal(err)
	}
	intro, _, _ := strings.Cut(string(page), "\n## ")
	examples := regexp.MustCompile("`([^`]*\\w\\.\\w[^`]*)`").FindAllStringSubmatch(intro, -1)
	if len(examples) == 0 {
		t.Fatal("no examples found")
	}
	for _, example := range examples {
		if _, _, err := new(Names).Compile(example[1], Final, nil); err != nil {
			t.Errorf("%s: %v", example[1], err)
		}
	}
}

// FuzzCompile wants an error to point into the source, and a program to load and run in a proxy.
func FuzzCompile(f *testing.F) {
	for _, seed := range []string{
		"size(body.items) * -.5e1 + default(query.limit, 2) % 3", "body.model in ['a', 'b'] && !has(path.id)",
		"response.status < 400 ? response.body.ids : string(headers['x'])", "int(signed(body.items[0].n)) / max(1, request.bytes)",
	} {
		for use := range uint8(4) {
			f.Add(seed, use)
		}
	}
	f.Fuzz(func(t *testing.T, source string, choice uint8) {
		use := Use(choice % 4)
		program, _, err := new(Names).Compile(source, use, []string{"id"})
		if err != nil {
			if fault := new(Error); !errors.As(err, &fault) || fault.Offset > len(source) || fault.Message == "" {
				t.Fatalf("got %#v", err)
			}
			return
		}
		charge := map[Use]*edgev1.Charge{Cost: {Cost: program}, Final: {Final: program}, IDs: {HoldIds: program}, Condition: {}}[use]
		var requirements []*edgev1.Requirement
		if use == Condition {
			requirements = []*edgev1.Requirement{{Condition: program}}
		}
		call := open(t, charge, requirements...)
		call.Quote(nil)
		call.Inputs(program)
		if cost, _ := call.Final(0); cost < 0 {
			t.Fatalf("a credit of %v", cost)
		}
	})
}
