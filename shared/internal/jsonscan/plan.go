package jsonscan

import (
	"strconv"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// Plan is the set of fields to take from a document, as a tree. Once built it is only read.
type Plan struct {
	nodes []node
	// wary refuses a key that some backend would take for a planned one.
	wary bool
	// lists are the fields whose elements are each read under a plan of their own.
	lists []list
}

type list struct {
	field    Field
	id       int
	elements *Plan
}

// Field is a place in a Plan.
type Field int

// none is a value that the plan does not name.
const none Field = -1

type node struct {
	name   string
	parent Field
	// key is empty for an element of a list.
	key      string
	index    int
	children []Field
	// wanted is false for a container that only leads to fields.
	wanted, wantsIDs bool
}

// NewPlan starts a plan. Messages call the document by name. A wary plan is for
// documents from clients: it refuses other spellings of the keys that it names.
func NewPlan(name string, wary bool) *Plan {
	return &Plan{nodes: []node{{name: name, parent: none}}, wary: wary}
}

// Add names a field. With ids, a list's elements are kept too.
func (p *Plan) Add(steps []*edgev1.Step, ids bool) Field {
	var at Field
	for _, step := range steps {
		at = p.child(at, step.GetKey(), int(step.GetIndex()))
	}
	p.nodes[at].wanted = true
	p.nodes[at].wantsIDs = p.nodes[at].wantsIDs || ids
	return at
}

// AddList has each element of a field read under another plan, and passed to the
// scanner's Visitor with an id. A value that is no list is taken as its own only element.
func (p *Plan) AddList(f Field, id int, elements *Plan) {
	p.lists = append(p.lists, list{f, id, elements})
}

// Wary reports whether the plan is for documents from clients.
func (p *Plan) Wary() bool { return p.wary }

// Name gives a field as an expression would spell it.
func (p *Plan) Name(f Field) string { return p.nodes[f].name }

func (p *Plan) child(parent Field, key string, index int) Field {
	suffix := "[" + strconv.Itoa(index) + "]"
	if key != "" {
		suffix, index = Selector(key), 0
	}
	for _, child := range p.nodes[parent].children {
		if p.nodes[child].key == key && p.nodes[child].index == index {
			return child
		}
	}
	child := Field(len(p.nodes))
	p.nodes = append(p.nodes, node{name: p.nodes[parent].name + suffix, parent: parent, key: key, index: index})
	p.nodes[parent].children = append(p.nodes[parent].children, child)
	return child
}

// Selector spells the step to a key: .name, or ["a-name"] where that would not parse.
func Selector(key string) string {
	for i := range len(key) {
		if b := key[i]; b|0x20-'a' >= 26 && b != '_' && (i == 0 || b-'0' > 9) {
			return `["` + key + `"]`
		}
	}
	return "." + key
}
