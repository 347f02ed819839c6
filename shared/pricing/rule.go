package pricing

import (
	"errors"
	"slices"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/internal/eval"
	"github.com/allotproxy/allot/shared/internal/route"
)

// maxCharges is a policy's most limits, and lets Call keep a bit for each charge.
const maxCharges = 64

// rule is a route with its programs loaded.
type rule struct {
	route *edgev1.Route
	inputs
	// conditions, charges and dimensions are in the order of the route's.
	conditions []*eval.Program
	charges    []charge
	dimensions []*eval.Program
	setting    *setting
	// keyParam is nil unless the path has a key in it.
	keyParam *route.Param
	// rehearsed are the programs that run after forwarding but read the request.
	rehearsed []*eval.Program
	programs  []loaded
	// needsSize is true if the body's whole size must be known before the request is forwarded.
	needsSize bool
	// reported are the slots that a cost or a hold's id reads. An estimate's do not show that a response gave its usage.
	reported []int
}

type loaded struct {
	source  *edgev1.Program
	program *eval.Program
}

type charge struct {
	// cost is nil where the up-front cost is the constant in fixed.
	cost            *eval.Program
	fixed           amount.Amount
	final, fallback *eval.Program
	by              *eval.Program
	// outcomes are the prices of calls that do not complete.
	outcomes []*eval.Program
	upload   bool
}

var (
	errNoSuchLimit = errors.New("it names a limit that the policy does not have")
	errTooEarly    = errors.New("a value that is needed before forwarding reads the response")
)

func (r *rule) load(source *edgev1.Route, params []route.Param, limits int, known tables) error {
	r.route, r.params, r.tables = source, params, known
	if len(source.Charges) > maxCharges {
		return errors.New("it has too many charges")
	}
	for _, requirement := range source.Requirements {
		if requirement.GetCondition() == nil {
			return errors.New("a requirement has no condition")
		}
		condition, err := r.earlyProgram(requirement.Condition, eval.Boolean)
		if err != nil {
			return err
		}
		r.conditions = append(r.conditions, condition)
	}
	for _, c := range source.Charges {
		if c == nil || uint64(c.Limit) >= uint64(limits) {
			return errNoSuchLimit
		}
		if err := r.loadCharge(c); err != nil {
			return err
		}
	}
	for _, release := range source.Releases {
		if release == nil || uint64(release.Limit) >= uint64(limits) {
			return errNoSuchLimit
		}
		if _, err := r.reportedProgram(release.HoldIds, eval.IDs); err != nil {
			return err
		}
	}
	if err := r.loadDimensions(); err != nil {
		return err
	}
	return r.loadSetting(source.SetField)
}

func (r *rule) loadCharge(source *edgev1.Charge) error {
	c := charge{upload: source.Upload}
	var errs [8]error
	c.cost, errs[0] = r.earlyProgram(source.Cost, eval.Number)
	c.final, errs[1] = r.reportedProgram(source.Final, eval.Number)
	c.fallback, errs[2] = r.lateProgram(source.Fallback, eval.Number)
	_, errs[3] = r.reportedProgram(source.HoldIds, eval.IDs)
	c.by, errs[7] = r.earlyProgram(source.By, eval.IDs)
	if c.cost != nil && c.cost.IsConstant() {
		c.fixed, errs[4] = constantCost(c.cost)
		c.cost = nil
	}
	for i, price := range [...]*edgev1.OutcomePrice{source.ClientLeft, source.UpstreamFailed} {
		var program *eval.Program
		if program, errs[5+i] = r.lateProgram(price.GetCost(), eval.Number); program != nil {
			c.outcomes = append(c.outcomes, program)
		}
	}
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	if c.upload && (c.final == nil || c.final.IsLate()) {
		return errors.New("an upload's charge needs a final cost that does not read the response")
	}
	r.charges = append(r.charges, c)
	return nil
}

// program gives nil for one that is absent. It leaves the program's slots in bound.
func (r *rule) program(source *edgev1.Program, gives eval.Type) (*eval.Program, error) {
	if r.bound = nil; source == nil {
		return nil, nil
	}
	program, err := eval.Load(source, gives, &r.inputs)
	if err != nil {
		return nil, errors.New(source.Source + ": " + err.Error())
	}
	r.programs = append(r.programs, loaded{source, program})
	return program, nil
}

func (r *rule) earlyProgram(source *edgev1.Program, gives eval.Type) (*eval.Program, error) {
	program, err := r.program(source, gives)
	if program != nil && program.IsLate() {
		return nil, errTooEarly
	}
	r.needsSize = r.needsSize || slices.ContainsFunc(r.bound, func(i int) bool { return r.slots[i].place == edgev1.Place_PLACE_REQUEST_BYTES })
	return program, err
}

func (r *rule) lateProgram(source *edgev1.Program, gives eval.Type) (*eval.Program, error) {
	program, err := r.program(source, gives)
	if program != nil && !program.IsConstant() {
		r.rehearsed = append(r.rehearsed, program)
	}
	return program, err
}

func (r *rule) reportedProgram(source *edgev1.Program, gives eval.Type) (*eval.Program, error) {
	program, err := r.lateProgram(source, gives)
	r.reported = append(r.reported, r.bound...)
	return program, err
}

func (r *rule) find(source *edgev1.Program) *eval.Program {
	for _, candidate := range r.programs {
		if candidate.source == source {
			return candidate.program
		}
	}
	return nil
}
