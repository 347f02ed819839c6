// Package pricing works out which route a request takes and what it costs.
//
// No spelling of a request makes it cheaper: where backends could read one in
// several ways, it is priced by the dearest or refused. docs/expressions.md has the rules.
package pricing

import (
	"errors"
	"slices"
	"strconv"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/internal/eval"
	"github.com/allotproxy/allot/shared/internal/route"
)

const defaultMaxBodyBytes = 1 << 20

// Book is a policy's routes and prices, ready for use. It is safe for concurrent use.
type Book struct {
	table route.Table
	// rules has one entry for each route, and then the default.
	rules        []rule
	maxBodyBytes int
	// readsHost is true if the host decides anything, and so has to be one that all servers read alike.
	readsHost bool
	identity  *edgev1.Identity
}

// NewBook checks a policy's routes and programs. It keeps the policy, which must not change afterwards.
func NewBook(policy *edgev1.Policy) (*Book, error) {
	if policy.GetDefaultRoute() == nil {
		return nil, errors.New("the policy has no default route")
	}
	b := &Book{rules: make([]rule, len(policy.Routes)+1), maxBodyBytes: int(policy.MaxBodyBytes), identity: policy.Identity}
	if b.maxBodyBytes == 0 {
		b.maxBodyBytes = defaultMaxBodyBytes
	}
	known := tables{}
	for _, source := range policy.Tables {
		var err error
		if known[source.GetName()], err = eval.NewTable(source); err != nil {
			return nil, errors.New("table " + strconv.Quote(source.GetName()) + ": " + err.Error())
		}
	}
	for i, source := range policy.Routes {
		if err := b.addRoute(policy, i, known); err != nil {
			return nil, errors.New("route " + strconv.Quote(source.GetName()) + ": " + err.Error())
		}
	}
	if err := b.rules[len(policy.Routes)].load(policy.DefaultRoute, nil, len(policy.Limits), known); err != nil {
		return nil, errors.New("the default route: " + err.Error())
	}
	b.readsHost = policy.Hosts != nil || slices.ContainsFunc(b.rules, func(r rule) bool { return r.route.Host != "" || r.readsHost })
	return b, nil
}

func (b *Book) addRoute(policy *edgev1.Policy, index int, known tables) error {
	source := policy.Routes[index]
	pattern, err := route.Parse(source.GetPath())
	if err != nil {
		return err
	}
	rival, err := b.table.Add(source.Host, pattern, source.Methods)
	if rival != route.None {
		return errors.New("it matches the same requests as " + strconv.Quote(policy.Routes[rival].Name))
	}
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(pattern.Params, func(p route.Param) bool { return p.Name == b.identity.GetKeyParam() }); i >= 0 {
		b.rules[index].keyParam = &pattern.Params[i]
	}
	return b.rules[index].load(source, pattern.Params, len(policy.Limits), known)
}

// ParsePath checks a route's pattern and gives the names of its parameters.
func ParsePath(pattern string) (params []string, err error) {
	parsed, err := route.Parse(pattern)
	for _, param := range parsed.Params {
		params = append(params, param.Name)
	}
	return params, err
}

// Check finds what would be wrong with a program on every request: a literal that
// is out of range, a division by zero, or a constant cost that is negative or too large.
func Check(program *edgev1.Program) error {
	// Ids come first, as they alone may mix a string with a field of any type.
	if _, err := eval.Load(program, eval.IDs, unbound{}); err == nil {
		return nil
	}
	loaded, err := eval.Load(program, eval.AnyType, unbound{})
	if err == nil && loaded.IsConstant() && loaded.Type() == eval.Number {
		_, err = constantCost(loaded)
	}
	return err
}

// unbound is the eval.Binder of a program that is only checked.
type unbound struct{}

func (unbound) Bind(*edgev1.Input, bool) (eval.Slot, error)            { return eval.Slot{}, nil }
func (unbound) Table(string) (*eval.Table, error)                      { return nil, nil }
func (unbound) Column(string, string, eval.Type) (*eval.Column, error) { return nil, nil }

func (unbound) BindSum(_ *edgev1.Node, loadTerm func() (*eval.Program, error)) (int, error) {
	_, err := loadTerm()
	return 0, err
}

func constantCost(program *eval.Program) (amount.Amount, error) {
	var machine eval.Machine
	cost, ok := machine.Cost(program)
	if !ok {
		return 0, errors.New(machine.Problem())
	}
	return cost, nil
}
