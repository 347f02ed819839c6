package pricing

import (
	"errors"
	"slices"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/eval"
	"github.com/allotproxy/allot/shared/internal/jsonscan"
	"github.com/allotproxy/allot/shared/internal/route"
)

// inputs is all that a route's programs read. They share one value for each input. It is their eval.Binder.
type inputs struct {
	tables
	params []route.Param
	slots  []slot
	sums   []*sum
	// These are nil when nothing reads them. event is each document of the response in turn, and shares responseBody's plan.
	body, responseBody, event *document
	// queryNames are the parameters that are read, and bodyKeys the keys at the top of the body.
	queryNames, bodyKeys []string

	readsSize, readsHost, readsCaller, readsResponse, readsResponseSize bool
	// readsResponseAsList is true if a response that is a list has to be taken whole, and not as events.
	readsResponseAsList bool

	// While a program is loaded, element is what PLACE_ELEMENT reads, and bound lists the program's slots.
	element *document
	bound   []int
}

type slot struct {
	place edgev1.Place
	// name is a header's, a parameter's or a label's, and label the input as an expression spells it.
	name, label string
	document    *document
	field       jsonscan.Field
	// key is the first step into a body, and nested is true if more follow.
	key     string
	nested  bool
	segment int
}

// document is a JSON value that inputs are read from: a body, an event, or an element of a list.
type document struct {
	plan *jsonscan.Plan
	// late is true within the response.
	late bool
	// slots and sums are indexes of those that the document fills.
	slots, sums []int
}

// sum is an OP_SUM. Equal ones in several programs share it.
type sum struct {
	// encoded is the source, by which sums are compared.
	encoded string
	// list is the slot of the list.
	list    int
	element *document
	term    *eval.Program
}

var simplePlaces = [...]string{
	edgev1.Place_PLACE_REQUEST_BYTES:          "request.bytes",
	edgev1.Place_PLACE_REQUEST_DECODED_BYTES:  "request.decoded_bytes",
	edgev1.Place_PLACE_REQUEST_HOST:           "request.host",
	edgev1.Place_PLACE_CALLER_ACCOUNT:         "caller.account",
	edgev1.Place_PLACE_CALLER_PLAN:            "caller.plan",
	edgev1.Place_PLACE_RESPONSE_STATUS:        "response.status",
	edgev1.Place_PLACE_RESPONSE_BYTES:         "response.bytes",
	edgev1.Place_PLACE_RESPONSE_DECODED_BYTES: "response.decoded_bytes",
	edgev1.Place_PLACE_RESPONSE_EVENTS:        "response.events",
}

func (s *slot) inResponse() bool {
	switch s.place {
	case edgev1.Place_PLACE_RESPONSE_STATUS, edgev1.Place_PLACE_RESPONSE_HEADER, edgev1.Place_PLACE_RESPONSE_BYTES,
		edgev1.Place_PLACE_RESPONSE_DECODED_BYTES, edgev1.Place_PLACE_RESPONSE_EVENTS:
		return true
	default:
		return s.document != nil && s.document.late
	}
}

func (s *slot) ofCaller() bool {
	return s.place >= edgev1.Place_PLACE_CALLER_ACCOUNT && s.place <= edgev1.Place_PLACE_CALLER_LABEL || s.place == edgev1.Place_PLACE_CALLER_CLAIM
}

// knownFromHeaders is true of what a request has before its caller and its body are known.
func (s *slot) knownFromHeaders() bool {
	return s.place == edgev1.Place_PLACE_QUERY || s.place == edgev1.Place_PLACE_HEADER || s.place == edgev1.Place_PLACE_PATH ||
		s.place == edgev1.Place_PLACE_REQUEST_HOST
}

func (in *inputs) Bind(input *edgev1.Input, ids bool) (eval.Slot, error) {
	s, err := in.slotOf(input, ids)
	switch {
	case err != nil:
		return eval.Slot{}, err
	// A list is added up while it is read, when the rest of its document is yet to come.
	case in.element != nil && s.document != in.element && !s.knownFromHeaders() && (!in.element.late || s.inResponse()):
		return eval.Slot{}, errors.New(s.label + " is not known yet when an element is read")
	}
	in.readsResponse, in.readsCaller = in.readsResponse || s.inResponse(), in.readsCaller || s.ofCaller()
	in.slots = appendNew(in.slots, s)
	index := slices.Index(in.slots, s)
	if in.bound = append(in.bound, index); s.document != nil {
		s.document.slots = appendNew(s.document.slots, index)
	}
	return eval.Slot{Index: index, Name: s.label, Late: s.inResponse()}, nil
}

func (in *inputs) slotOf(input *edgev1.Input, ids bool) (slot, error) {
	if len(input.Steps) > jsonscan.MaxDepth {
		return slot{}, errors.New("a field is nested too deep")
	}
	s := slot{place: input.Place, name: input.Name}
	switch input.Place {
	case edgev1.Place_PLACE_BODY:
		if s.planField(in.requestDocument(), input, ids); s.key != "" {
			in.bodyKeys = appendNew(in.bodyKeys, s.key)
		}
	case edgev1.Place_PLACE_RESPONSE_BODY:
		s.planField(in.responseDocument(), input, ids)
		in.readsResponseAsList = in.readsResponseAsList || s.key == ""
	case edgev1.Place_PLACE_ELEMENT:
		if in.element == nil {
			return slot{}, errors.New("an element is read outside a sum")
		}
		s.planField(in.element, input, ids)
	case edgev1.Place_PLACE_QUERY:
		s.label, in.queryNames = "query"+jsonscan.Selector(s.name), appendNew(in.queryNames, s.name)
	case edgev1.Place_PLACE_HEADER:
		s.label = `headers["` + s.name + `"]`
	case edgev1.Place_PLACE_RESPONSE_HEADER:
		s.label = `response.headers["` + s.name + `"]`
	case edgev1.Place_PLACE_CALLER_LABEL:
		s.label = "caller.labels" + jsonscan.Selector(s.name)
	case edgev1.Place_PLACE_CALLER_CLAIM:
		s.label = "caller.claims" + jsonscan.Selector(s.name)
	case edgev1.Place_PLACE_PATH:
		i := slices.IndexFunc(in.params, func(param route.Param) bool { return param.Name == s.name })
		if i < 0 {
			return slot{}, errors.New("the path has no parameter " + s.name)
		}
		s.label, s.segment = "path"+jsonscan.Selector(s.name), in.params[i].Segment
	default:
		return s, in.noteSimplePlace(&s)
	}
	return s, nil
}

func (in *inputs) noteSimplePlace(s *slot) error {
	if s.place < 0 || int(s.place) >= len(simplePlaces) || simplePlaces[s.place] == "" {
		return errors.New("an input is in an unknown place")
	}
	switch s.label = simplePlaces[s.place]; s.place {
	case edgev1.Place_PLACE_REQUEST_BYTES:
		in.readsSize = true
	case edgev1.Place_PLACE_REQUEST_HOST:
		in.readsHost = true
	case edgev1.Place_PLACE_REQUEST_DECODED_BYTES:
		in.requestDocument()
	case edgev1.Place_PLACE_RESPONSE_BYTES:
		in.readsResponseSize = true
	case edgev1.Place_PLACE_RESPONSE_DECODED_BYTES, edgev1.Place_PLACE_RESPONSE_EVENTS:
		in.responseDocument()
	default:
	}
	return nil
}

func (in *inputs) requestDocument() *document {
	if in.body == nil {
		in.body = &document{plan: jsonscan.NewPlan("body", true)}
	}
	return in.body
}

func (in *inputs) responseDocument() *document {
	if in.responseBody == nil {
		plan := jsonscan.NewPlan("response.body", false)
		in.responseBody, in.event = &document{plan: plan, late: true}, &document{plan: plan, late: true}
	}
	return in.responseBody
}

func (s *slot) planField(of *document, input *edgev1.Input, ids bool) {
	s.document, s.field = of, of.plan.Add(input.Steps, ids)
	if s.label, s.nested = of.plan.Name(s.field), len(input.Steps) > 1; len(input.Steps) > 0 {
		s.key = input.Steps[0].GetKey()
	}
}

func (in *inputs) BindSum(source *edgev1.Node, loadTerm func() (*eval.Program, error)) (index int, err error) {
	list, encoded := in.bound[len(in.bound)-1], encode(source)
	index = slices.IndexFunc(in.sums, func(s *sum) bool { return s.list == list && s.encoded == encoded })
	if index < 0 {
		if index = len(in.sums); !in.addSum(encoded, list) {
			return 0, errors.New(in.slots[list].label + " is not a list")
		}
	}
	outer, added := in.element, in.sums[index]
	in.element = added.element
	added.term, err = loadTerm()
	in.element = outer
	return index, err
}

func (in *inputs) addSum(encoded string, list int) (isList bool) {
	added, s, index := &sum{encoded: encoded, list: list, element: in.event}, &in.slots[list], len(in.sums)
	switch {
	case s.document != nil:
		added.element = &document{plan: jsonscan.NewPlan(s.label+"[*]", s.document.plan.Wary()), late: s.document.late}
		s.document.plan.AddList(s.field, index, added.element.plan)
		s.document.sums = append(s.document.sums, index)
	case s.place != edgev1.Place_PLACE_RESPONSE_EVENTS:
		return false
	}
	in.sums = append(in.sums, added)
	return true
}

// tables are a policy's, by name.
type tables map[string]*eval.Table

func (t tables) Table(name string) (*eval.Table, error) {
	if t[name] == nil {
		return nil, errors.New("there is no table " + name)
	}
	return t[name], nil
}

func (t tables) Column(name, column string, of eval.Type) (*eval.Column, error) {
	table, err := t.Table(name)
	if err != nil {
		return nil, err
	}
	return table.Column(column, of)
}

func encode(message interface{ MarshalVT() ([]byte, error) }) string {
	encoded, _ := message.MarshalVT() // The generated code never fails.
	return string(encoded)
}

func appendNew[T comparable](list []T, item T) []T {
	if slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}
