package celexpr

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/google/cel-go/common/ast"
	"github.com/google/cel-go/common/operators"
	"github.com/google/cel-go/common/types"

	"github.com/allotproxy/allot/controlplane/internal/spell"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// places maps the start of a reference to the part of a request or response that it names.
var places = map[string]edgev1.Place{
	"body":                   edgev1.Place_PLACE_BODY,
	"query":                  edgev1.Place_PLACE_QUERY,
	"headers":                edgev1.Place_PLACE_HEADER,
	"path":                   edgev1.Place_PLACE_PATH,
	"request.bytes":          edgev1.Place_PLACE_REQUEST_BYTES,
	"request.decoded_bytes":  edgev1.Place_PLACE_REQUEST_DECODED_BYTES,
	"request.host":           edgev1.Place_PLACE_REQUEST_HOST,
	"caller.claims":          edgev1.Place_PLACE_CALLER_CLAIM,
	"caller.account":         edgev1.Place_PLACE_CALLER_ACCOUNT,
	"caller.plan":            edgev1.Place_PLACE_CALLER_PLAN,
	"caller.labels":          edgev1.Place_PLACE_CALLER_LABEL,
	"response.status":        edgev1.Place_PLACE_RESPONSE_STATUS,
	"response.headers":       edgev1.Place_PLACE_RESPONSE_HEADER,
	"response.body":          edgev1.Place_PLACE_RESPONSE_BODY,
	"response.events":        edgev1.Place_PLACE_RESPONSE_EVENTS,
	"response.bytes":         edgev1.Place_PLACE_RESPONSE_BYTES,
	"response.decoded_bytes": edgev1.Place_PLACE_RESPONSE_DECODED_BYTES,
}

var placeNames = slices.Sorted(maps.Keys(places))

// groups are the first words of the places' names that have two.
var groups = []string{"request", "caller", "response"}

func isLate(place edgev1.Place) bool {
	for name, known := range places {
		if known == place {
			return strings.HasPrefix(name, "response.")
		}
	}
	return false
}

func isOfCaller(place edgev1.Place) bool {
	return place >= edgev1.Place_PLACE_CALLER_ACCOUNT && place <= edgev1.Place_PLACE_CALLER_LABEL || place == edgev1.Place_PLACE_CALLER_CLAIM
}

var headerName = regexp.MustCompile("^:?[-!#$%&'*+.^_`|~0-9a-z]+$")

func isIndex(e ast.Expr) bool {
	return e.Kind() == ast.CallKind && e.AsCall().FunctionName() == operators.Index
}

func isInput(e ast.Expr) bool {
	return e.Kind() == ast.IdentKind || e.Kind() == ast.SelectKind || isIndex(e)
}

// reference is a chain such as response.body.items[0], taken apart.
type reference struct {
	start ast.Expr
	// name is empty when the chain does not start with a name.
	name string
	// steps are the selections and indexings that follow the name.
	steps []ast.Expr
}

func takeApart(e ast.Expr) reference {
	var steps []ast.Expr
	for e.Kind() == ast.SelectKind || isIndex(e) {
		steps = append(steps, e)
		if isIndex(e) {
			e = e.AsCall().Args()[0]
		} else {
			e = e.AsSelect().Operand()
		}
	}
	slices.Reverse(steps)
	name := e.AsIdent()
	if slices.Contains(groups, name) && len(steps) > 0 && !isIndex(steps[0]) {
		name, steps = name+"."+steps[0].AsSelect().FieldName(), steps[1:]
	}
	return reference{start: e, name: name, steps: steps}
}

func (c *compiler) inputKind(e ast.Expr) kind {
	ref := takeApart(e)
	if kind, named := c.namedKind(ref); named {
		return kind
	}
	switch places[ref.name] {
	case edgev1.Place_PLACE_REQUEST_BYTES, edgev1.Place_PLACE_REQUEST_DECODED_BYTES,
		edgev1.Place_PLACE_RESPONSE_STATUS, edgev1.Place_PLACE_RESPONSE_BYTES, edgev1.Place_PLACE_RESPONSE_DECODED_BYTES:
		return number
	case edgev1.Place_PLACE_CALLER_ACCOUNT, edgev1.Place_PLACE_CALLER_PLAN, edgev1.Place_PLACE_REQUEST_HOST:
		return text
	case edgev1.Place_PLACE_QUERY, edgev1.Place_PLACE_HEADER, edgev1.Place_PLACE_PATH,
		edgev1.Place_PLACE_RESPONSE_HEADER, edgev1.Place_PLACE_CALLER_LABEL, edgev1.Place_PLACE_CALLER_CLAIM:
		return textField
	default:
		return anyField
	}
}

var readOps = map[kind]edgev1.Op{
	number:  edgev1.Op_OP_READ_NUMBER,
	text:    edgev1.Op_OP_READ_TEXT,
	boolean: edgev1.Op_OP_READ_BOOLEAN,
	ids:     edgev1.Op_OP_READ_IDS,
}

func (c *compiler) read(e ast.Expr, want kind) *edgev1.Node {
	input := c.input(e)
	switch got := c.inputKind(e); {
	case !got.servesAs(want):
		return c.fail(takeApart(e).start, "this is %s, and %s is needed", got, want)
	case input.Place == edgev1.Place_PLACE_RESPONSE_EVENTS:
		return c.fail(takeApart(e).start, "response.events is a list: count it with size(), or add it up with sum()")
	case got == textField && want == boolean:
		return c.fail(takeApart(e).start, `this is a string, not true or false: compare it, as in query.hd == "true"`)
	case got == textField && want == number:
		input.NumberInText = true
	}
	return &edgev1.Node{Op: readOps[want], Input: input}
}

// field is input, for a function that takes nothing else.
func (c *compiler) field(e ast.Expr, function string) *edgev1.Input {
	if !isInput(e) || c.isNamedValue(takeApart(e).name) {
		c.fail(e, "%s takes a field, such as body.items", function)
		return &edgev1.Input{}
	}
	return c.input(e)
}

func (c *compiler) input(e ast.Expr) *edgev1.Input {
	ref := takeApart(e)
	input := &edgev1.Input{Place: places[ref.name]}
	switch index := c.elementIndex(ref.name); {
	case index < 0:
	case index == len(c.elements)-1:
		input.Place, input.Name = edgev1.Place_PLACE_ELEMENT, ref.name
	default:
		c.fail(ref.start, "%s cannot be read inside another sum", ref.name)
	}
	switch input.Place {
	case edgev1.Place_PLACE_UNSPECIFIED:
		c.unknownName(ref)
	case edgev1.Place_PLACE_BODY, edgev1.Place_PLACE_RESPONSE_BODY, edgev1.Place_PLACE_ELEMENT:
		if len(ref.steps) > maxDepth {
			c.fail(ref.start, "%s", tooDeep)
		}
		for _, step := range ref.steps {
			input.Steps = append(input.Steps, c.step(step))
		}
	default:
		switch kind := c.inputKind(e); {
		case kind == textField:
			input.Name = c.entryName(ref, input.Place)
		case len(ref.steps) == 0:
		case kind == anyField:
			c.fail(ref.steps[0], "%s has no fields: response.body has those of the last event", ref.name)
		default:
			c.fail(ref.steps[0], "%s is %s and has no fields", ref.name, kind)
		}
	}
	c.noteRead(ref, input)
	return input
}

func (c *compiler) unknownName(ref reference) {
	if ref.name == "" {
		c.fail(ref.start, "only the request and the response have fields")
		return
	}
	hint := spell.Suggest(strings.TrimPrefix(ref.name, "request."), placeNames)
	switch short := strings.TrimPrefix(ref.name, "request."); {
	case slices.Contains(placeNames, short):
		hint = ` (did you mean "` + short + `"?)`
	case slices.Contains(c.pathParams, ref.name):
		hint = ` (did you mean "path.` + ref.name + `"?)`
	case hint == "":
		hint = spell.Suggest(ref.name, slices.Concat(placeNames, c.order))
	}
	if hint == "" {
		hint = ": the names are " + strings.Join(slices.Concat(placeNames, c.order), ", ")
	}
	c.fail(ref.start, "unknown name %q%s", ref.name, hint)
}

func (c *compiler) step(e ast.Expr) *edgev1.Step {
	var key string
	if isIndex(e) {
		switch index := e.AsCall().Args()[1].AsLiteral().(type) {
		case types.String:
			key = string(index)
		case types.Int:
			if index >= 0 && index <= maxListIndex {
				return &edgev1.Step{Index: uint32(index)}
			}
		}
	} else {
		key = e.AsSelect().FieldName()
	}
	if key == "" || len(key) > maxTextBytes {
		c.fail(e, "an index must be a string of 1 to %d bytes or a whole number from 0 to %d, written out", maxTextBytes, maxListIndex)
	}
	return &edgev1.Step{Key: key}
}

// entryName gives the x of query.x, path.x or headers["x"].
func (c *compiler) entryName(ref reference, place edgev1.Place) string {
	var name string
	if len(ref.steps) == 1 {
		name = c.step(ref.steps[0]).Key
	}
	switch {
	case name == "":
		c.fail(ref.start, `%s takes one name, as in %s.size or %s["page-size"]`, ref.name, ref.name, ref.name)
	case place == edgev1.Place_PLACE_PATH && !slices.Equal(c.pathParams, AnyParams) && !slices.Contains(c.pathParams, name):
		c.fail(ref.start, "the route has no path parameter %q%s", name, spell.Suggest(name, c.pathParams))
	case place == edgev1.Place_PLACE_HEADER || place == edgev1.Place_PLACE_RESPONSE_HEADER:
		name = strings.ToLower(name)
		if !headerName.MatchString(name) {
			c.fail(ref.start, "%q is not a header name", name)
		}
		if name == "host" && place == edgev1.Place_PLACE_HEADER {
			return ":authority" // Envoy's name for it, in every version of HTTP.
		}
	}
	return name
}

// noteRead records what the program reads, and refuses what is not yet known when it runs.
func (c *compiler) noteRead(ref reference, input *edgev1.Input) {
	place := input.Place
	late := isLate(place)
	c.info.ReadsResponse = c.info.ReadsResponse || late
	c.info.ReadsUpload = c.info.ReadsUpload || place == edgev1.Place_PLACE_REQUEST_BYTES
	c.info.NeedsFormat2 = c.info.NeedsFormat2 || place > edgev1.Place_PLACE_RESPONSE_BODY
	if place == edgev1.Place_PLACE_RESPONSE_HEADER && !slices.Contains(c.info.ResponseHeaders, input.Name) {
		c.info.ResponseHeaders = append(c.info.ResponseHeaders, input.Name)
	}
	fromHeaders := place == edgev1.Place_PLACE_QUERY || place == edgev1.Place_PLACE_HEADER || place == edgev1.Place_PLACE_PATH
	if fromHeaders {
		c.info.RequestEntries = append(c.info.RequestEntries, input)
	}
	switch {
	case place == edgev1.Place_PLACE_CALLER_CLAIM && !c.HasClaims:
		c.fail(ref.start, `caller.claims needs "jwt" under "identity", which says where Envoy leaves them`)
	case len(c.elements) > 0 && place != edgev1.Place_PLACE_ELEMENT && !fromHeaders && place != edgev1.Place_PLACE_REQUEST_HOST && (late || !c.elements[len(c.elements)-1].late):
		c.fail(ref.start, "%s cannot be read here: each %s is judged as it arrives, so use %[1]s outside", ref.name, c.elements[len(c.elements)-1].name)
	case late && c.use != Final && c.use != IDs && c.use != anyUse:
		c.fail(ref.start, "%s cannot be read here: this value is needed before the request is forwarded", ref.name)
	case isOfCaller(place) && c.use == BodyCondition:
		c.fail(ref.start, "%s cannot be read here: the body may arrive before the caller is known", ref.name)
	}
}
