package policy

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/terms"
)

const (
	shortestRate = 10 * time.Millisecond
	longestRate  = 31 * day
	longestSpan  = 3660 * day
)

var (
	limitName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9_-]*$`)

	// kinds runs beside kindKeys.
	kinds = []edgev1.Kind{
		edgev1.Kind_KIND_QUOTA, edgev1.Kind_KIND_BUCKET, edgev1.Kind_KIND_WINDOW,
		edgev1.Kind_KIND_GAUGE, edgev1.Kind_KIND_IN_FLIGHT,
	}
)

// limitDraft is what the later sections need to know of a limit's definition.
type limitDraft struct {
	base    termsDraft
	refusal *node
	by      *node
}

func (l *loader) limits(n *node) {
	entries := l.entries(n, `"limits"`)
	if n != nil && n.kind == mapping && len(entries) == 0 {
		l.fault(n, "the policy needs at least one limit")
	}
	if len(entries) > maxLimits {
		l.fault(entries[maxLimits].key, "a policy may have %d limits, and this one has %d", maxLimits, len(entries))
		return
	}
	for _, entry := range entries {
		name := entry.key.text
		switch {
		case !limitName.MatchString(name) || len(name) > maxNameBytes:
			l.fault(entry.key, "a limit's name is a letter and then letters, digits, _ or -, %d at most; %q is not", maxNameBytes, name)
		case name == extendsKey || name == keyPlaceholder:
			l.fault(entry.key, "%q has another meaning in a policy, and cannot name a limit", name)
		}
		l.limit(name, entry.value)
	}
}

func (l *loader) limit(name string, n *node) {
	what := fmt.Sprintf("limit %q", name)
	found := l.fields(n, what, limitKeys)
	limit := &edgev1.Limit{
		Id:     terms.ID(name),
		Name:   name,
		Cycle:  edgev1.Cycle_CYCLE_NEVER,
		Shadow: l.flag(found["shadow"]),
		Label:  l.label(found["label"], name),
	}
	l.kind(limit, n, what, found)
	base := l.terms(limit, termsDraft{per: edgev1.Per_PER_ACCOUNT}, found, "account", "key", "ip", "global")
	limit.Base = base.compile()
	if base.per == edgev1.Per_PER_IP {
		l.perIP(limit, n, found)
	} else {
		l.perCaller(limit, found)
	}
	if isGlobal(limit) {
		l.global(limit, n, found)
	}
	l.byValue(limit, found)
	l.policy.Limits = append(l.policy.Limits, limit)
	l.limitNames = append(l.limitNames, name)
	// Nothing more is asked of a definition that could not be read.
	base.hasMax = base.hasMax || n.kind != mapping || isPerIP(limit) || isGlobal(limit)
	l.drafts = append(l.drafts, limitDraft{base: base, refusal: found["error"], by: found["by"]})
}

func (l *loader) label(n *node, otherwise string) string {
	label, ok := l.text(n)
	if !ok {
		return otherwise
	}
	if len(label) > maxLabelBytes || strings.ContainsFunc(label, unicode.IsControl) {
		l.fault(n, "this must be one line of at most %d bytes, without tabs or other control characters", maxLabelBytes)
	}
	return label
}

func (l *loader) kind(limit *edgev1.Limit, n *node, what string, found fields) {
	var key string
	for i, candidate := range kindKeys {
		switch {
		case found[candidate] == nil:
		case key != "":
			l.fault(found[candidate], "%s cannot be both %s and %s; make two limits", what, key, candidate)
		default:
			key, limit.Kind = candidate, kinds[i]
		}
	}
	switch limit.Kind {
	case edgev1.Kind_KIND_QUOTA:
		l.period(limit, found)
	case edgev1.Kind_KIND_BUCKET, edgev1.Kind_KIND_WINDOW:
		limit.SpanUs = l.duration(found[key], 0, shortestRate, longestRate)
	case edgev1.Kind_KIND_GAUGE, edgev1.Kind_KIND_IN_FLIGHT:
		if !isOn(found[key]) {
			l.fault(found[key], `write "%s: true", and give the number as "max"`, key)
		}
	default:
		if n.kind == mapping {
			l.fault(n, "%s needs a kind: %s", what, oneOf(kindKeys))
		}
	}
	if !mayBe(limit, edgev1.Kind_KIND_QUOTA) {
		l.forbid(found, "is for quotas only", "from", "timezone")
	}
	if !mayBe(limit, edgev1.Kind_KIND_QUOTA, edgev1.Kind_KIND_BUCKET, edgev1.Kind_KIND_WINDOW) {
		l.forbid(found, "is for quotas, buckets and windows only", "charge_on")
	}
	if !mayBe(limit, edgev1.Kind_KIND_GAUGE) {
		l.forbid(found, "is for gauges only", "hold_timeout")
	}
	limit.RetryHintUs = l.duration(found["retry_hint"], 0, time.Second, day)
	limit.HoldTimeoutUs = l.duration(found["hold_timeout"], 0, time.Second, longestSpan)
	limit.OnSuccess = l.choice(found["charge_on"], "admission", "success") == "success" || limit.Kind == edgev1.Kind_KIND_GAUGE
}

// mayBe gives a limit without a kind, which is already a fault, the benefit of the doubt.
func mayBe(limit *edgev1.Limit, kinds ...edgev1.Kind) bool {
	return limit.Kind == edgev1.Kind_KIND_UNSPECIFIED || slices.Contains(kinds, limit.Kind)
}

// perIP checks a limit that each proxy applies before it knows the caller.
func (l *loader) perIP(limit *edgev1.Limit, n *node, found fields) {
	limit.Local = true
	l.need(n, found, "a per-IP limit, which no plan can change,", "max")
	switch {
	case limit.Kind == edgev1.Kind_KIND_GAUGE:
		l.fault(found["per"], "a gauge counts per account or per key, not per IP")
	case limit.OnSuccess:
		l.fault(found["charge_on"], "a per-IP limit counts attempts, so it cannot be charged on success")
	}
	if limit.Cycle == edgev1.Cycle_CYCLE_ANCHORED_SPAN || limit.Cycle == edgev1.Cycle_CYCLE_ANCHORED_MONTH {
		l.fault(found["from"], "an IP address has no anchor; use a calendar period or a window")
	}
	if limit.Base.Soft || limit.Base.Prepaid {
		l.fault(found["cap"], "a per-IP limit cannot be soft, since there is nobody to bill")
	}
	if l.choice(found["scope"], "fleet", "proxy") == "fleet" {
		l.fault(found["scope"], "each proxy counts a per-IP limit by itself")
	}
}

func (l *loader) perCaller(limit *edgev1.Limit, found fields) {
	limit.Local = l.choice(found["scope"], "fleet", "proxy") == "proxy"
	if limit.Local && (limit.Kind == edgev1.Kind_KIND_QUOTA || limit.Kind == edgev1.Kind_KIND_GAUGE) {
		l.fault(found["scope"], `the ledger counts an account's or a key's quotas and gauges, so they cannot have "scope: proxy"`)
	}
	if limit.OnSuccess && (limit.Kind == edgev1.Kind_KIND_BUCKET || limit.Kind == edgev1.Kind_KIND_WINDOW) {
		l.settleLater(limit, found["charge_on"], `"charge_on: success"`)
	}
}

func isPerIP(limit *edgev1.Limit) bool { return limit.Base.Per == edgev1.Per_PER_IP }
