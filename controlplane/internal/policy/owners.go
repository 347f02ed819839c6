package policy

import (
	"regexp"

	"github.com/allotproxy/allot/controlplane/internal/celexpr"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// This file reads the limits that count for the whole API, or by value.

const (
	defaultMaxValues = 10_000
	mostMaxValues    = 1_000_000
)

func isGlobal(limit *edgev1.Limit) bool { return limit.Base.Per == edgev1.Per_PER_GLOBAL }

func (l *loader) global(limit *edgev1.Limit, n *node, found fields) {
	l.needFormat2()
	l.need(n, found, "a global limit, which no plan can change,", "max")
	l.forbidBilling(limit, found, "a global limit")
	if limit.Cycle == edgev1.Cycle_CYCLE_ANCHORED_SPAN || limit.Cycle == edgev1.Cycle_CYCLE_ANCHORED_MONTH {
		l.fault(found["from"], "the whole API has no anchor; use a calendar period or a window")
	}
}

// byValue notes a limit's `by`, which each route that charges the limit compiles for itself.
func (l *loader) byValue(limit *edgev1.Limit, found fields) {
	if found["by"] == nil {
		l.forbid(found, `is for a limit with "by"`, "max_values")
		return
	}
	l.needFormat2()
	l.forbidBilling(limit, found, `a limit with "by"`)
	switch {
	case limit.Base.Per != edgev1.Per_PER_ACCOUNT:
		l.fault(found["by"], `"by" gives a counter for each value inside each account, so it cannot go with "per: %s"`, found["per"].text)
	case limit.Local:
		l.fault(found["scope"], `a limit with "by" cannot have "scope: proxy", since the control plane is what bounds its values`)
	}
	if limit.MaxValues = defaultMaxValues; found["max_values"] != nil {
		limit.MaxValues = uint32(min(l.positive(found["max_values"]).Ceil(), mostMaxValues+1))
	}
	if limit.MaxValues > mostMaxValues {
		l.fault(found["max_values"], "an account can have %d values at most", mostMaxValues)
	}
	limit.By, _ = l.text(found["by"])
}

func (l *loader) forbidBilling(limit *edgev1.Limit, found fields, what string) {
	if limit.Kind == edgev1.Kind_KIND_GAUGE {
		l.fault(found["gauge"], "%s cannot be a gauge, since holds belong to an account or a key", what)
	}
	if limit.Base.Soft || limit.Base.Prepaid {
		l.fault(found["cap"], "%s cannot be soft or prepaid, since it is not billed", what)
	}
}

var hyphenated = regexp.MustCompile(`^(?:headers\.)?(\w+(?:-\w+)+)$`)

// checkValues finds the faults of each `by`, even if no route charges its limit.
func (l *loader) checkValues() {
	for i, draft := range l.drafts {
		if found := hyphenated.FindStringSubmatch(l.policy.Limits[i].By); found != nil {
			l.fault(draft.by, `a hyphen means minus in an expression; for that header, write 'headers["%s"]'`, found[1])
			l.drafts[i].by = nil
		} else if draft.by != nil && l.policy.Limits[i].By != "" && l.value(i, celexpr.AnyParams) == nil {
			l.drafts[i].by = nil // Once is enough.
		}
	}
}

// value compiles a limit's `by` for a route. It gives nil for a limit that has none.
func (l *loader) value(limit int, params []string) *edgev1.Program {
	by := l.drafts[limit].by
	program, reads := l.expression(by, celexpr.Value, params)
	l.checkKeepsNoKey(by, reads)
	return program
}
