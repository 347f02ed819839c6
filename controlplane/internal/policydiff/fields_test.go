package policydiff

import (
	"errors"
	"reflect"
	"regexp"
	"strings"
	"testing"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// derived matches the fields that the compiler works out from others.
var derived = regexp.MustCompile(`\.Id$|\.Root(\.|$)`)

// TestNoFieldChangesInSilence changes each field of a policy in turn, those added in future too.
func TestNoFieldChangesInSilence(t *testing.T) {
	source := strings.Replace(original, "responses: {headers: none}", "  GET /usage: usage\n"+`responses: {error: {exceeded: {message: "No {limit}"}}, usage: {plan: "{plan}"}}`, 1)
	checkEveryField(t, source, "Policy.Plans.Terms.Overage.Currency", "Policy.Routes.Releases.HoldIds.Source", "Policy.Responses.Usage.Parts.Fact")
	checkEveryField(t, priced, "Policy.Tables.Rows.Cells", "Policy.Variables.Source", "Policy.Routes.Dimensions.Value.Source",
		"Policy.Routes.SetField.Keys", "Policy.Routes.Charges.UpstreamFailed.Cost.Source")
}

func checkEveryField(t *testing.T, source string, mustReach ...string) {
	t.Helper()
	source = strings.Replace(source, "limits:\n", "limits:\n  local: {quota: 3 months, timezone: Asia/Shanghai, max: 1}\n", 1)
	// The loader shares expressions and prices between places, and decoding does not.
	old, next := &edgev1.Policy{}, &edgev1.Policy{}
	encoded, err := load(t, source).MarshalVT()
	if err = errors.Join(err, old.UnmarshalVT(encoded), next.UnmarshalVT(encoded)); err != nil {
		t.Fatal(err)
	}
	described := map[string]bool{}
	changeEach(t, "Policy", reflect.ValueOf(next), func(path string) {
		got := Describe(old, next)
		if got == "" {
			t.Errorf("nothing is said of %s", path)
		}
		// A field may mean nothing in one place, such as the span of a monthly quota.
		described[path] = described[path] || got != compiledOnly
	})
	for path, ok := range described {
		if !ok && !derived.MatchString(path) {
			t.Errorf("a change of %s is never named", path)
		}
	}
	for _, path := range mustReach {
		if !described[path] {
			t.Errorf("%s was not reached", path)
		}
	}
}

// changeEach calls check once for each value under v, while that value alone is changed.
func changeEach(t *testing.T, path string, v reflect.Value, check func(path string)) {
	t.Helper()
	try := func(changed reflect.Value) {
		was := reflect.ValueOf(v.Interface())
		v.Set(changed.Convert(v.Type()))
		check(path)
		v.Set(was)
	}
	switch kind := v.Kind(); {
	case kind == reflect.Pointer && v.IsNil():
		try(sample(v.Type()))
	case kind == reflect.Pointer:
		for field, value := range v.Elem().Fields() {
			if field.IsExported() {
				changeEach(t, path+"."+field.Name, value, check)
			}
		}
	case kind == reflect.Slice && v.Len() > 0:
		try(v.Slice(0, v.Len()-1))
		for i := range v.Len() {
			changeEach(t, path, v.Index(i), check)
		}
	case kind == reflect.Slice:
		try(reflect.Append(v, sample(v.Type().Elem())))
	case kind == reflect.String:
		try(reflect.ValueOf(v.String() + "x"))
	case kind == reflect.Bool:
		try(reflect.ValueOf(!v.Bool()))
	case v.CanInt():
		try(reflect.ValueOf(v.Int() + 1))
	case v.CanUint():
		try(reflect.ValueOf(v.Uint() + 1))
	default:
		t.Fatalf("%s is a %s, which this test cannot change yet", path, kind)
	}
}

// sample makes a value for an empty list or an absent message. Its expressions have a source, as all compiled ones do.
func sample(of reflect.Type) reflect.Value {
	program := reflect.ValueOf(&edgev1.Program{Source: "1"})
	switch {
	case of == program.Type():
		return program
	case of.Kind() == reflect.String:
		return reflect.ValueOf("x")
	case of.Kind() != reflect.Pointer:
		return reflect.Zero(of)
	}
	made := reflect.New(of.Elem())
	for field, value := range made.Elem().Fields() {
		if field.Type == program.Type() {
			value.Set(program)
		}
	}
	return made
}
