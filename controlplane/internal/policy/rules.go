package policy

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/celexpr"
	"github.com/allotproxy/allot/internal/dimension"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// This file reads the parts of a route's rule other than its charges.

var (
	// historyParts are what `allot history --by` already takes.
	historyParts = []string{"key", "route", "hour", "day", "limit", "account"}
	inBraces     = regexp.MustCompile(`\{\s*([^{}|\s]+)\s*(?:\|[^{}]*)?\}`)
	bodyField    = regexp.MustCompile(`^body(\.[A-Za-z_][A-Za-z0-9_-]*){1,8}$`)
)

func (l *loader) requirements(n *node, params []string) (requirements []*edgev1.Requirement) {
	entries := l.entries(n, `"require"`)
	if len(entries) > maxRequirements {
		l.fault(n, "a rule may have %d requirements", maxRequirements)
		return nil
	}
	for _, entry := range entries {
		found := fields{"condition": entry.value}
		if entry.value.kind == mapping {
			what := fmt.Sprintf("the requirement %q", entry.key.text)
			found = l.fields(entry.value, what, requirementKeys)
			l.need(entry.value, found, what, "condition")
			l.needFormat2()
		}
		requirement := &edgev1.Requirement{
			Code: l.code(entry.key), Message: l.label(found["message"], ""), Status: l.whole(found["status"], "a requirement's status", 400, 499),
		}
		l.checkNoPlaceholder(found["message"], requirement.Message)
		requirement.Condition, _ = l.expression(found["condition"], celexpr.Condition, params)
		requirements = append(requirements, requirement)
	}
	return requirements
}

// checkNoPlaceholder lets other braces be, since a message may show some JSON.
func (l *loader) checkNoPlaceholder(n *node, message string) {
	for _, at := range inBraces.FindAllStringSubmatchIndex(message, -1) {
		if _, err := l.resolve(message[at[2]:at[3]], &edgev1.TemplatePart{}); err == nil {
			l.faultWithin(n, at[0], fmt.Sprintf(`a requirement's message is not a template, so callers would see %s as it is; `+
				`the "message" of "bad_request" under "responses" is one, and has this text as {message}`, message[at[0]:at[1]]))
		}
	}
}

func (l *loader) dimensions(n *node, params []string) (dimensions []*edgev1.Dimension) {
	for _, entry := range l.entries(n, `"dimensions"`) {
		switch name := entry.key.text; {
		case !dimension.IsName(name):
			l.fault(entry.key, "a dimension's name is a lower-case letter and then those, digits or _, %d at most; %q is not", dimension.MaxNameBytes, name)
		case slices.Contains(historyParts, name):
			l.fault(entry.key, "usage is already broken down by %s, so that cannot name a dimension", name)
		}
		value, reads := l.expression(entry.value, celexpr.Text, params)
		l.checkKeepsNoKey(entry.value, reads)
		dimensions = append(dimensions, &edgev1.Dimension{Name: entry.key.text, Value: value})
		l.needFormat2()
	}
	return dimensions
}

// mergeDimensions gives a route's own dimensions and those of the common rule that it does not replace.
func (l *loader) mergeDimensions(own, common rule) []*edgev1.Dimension {
	merged := slices.Concat(own.dimensions, common.dimensions)
	slices.SortStableFunc(merged, func(a, b *edgev1.Dimension) int { return strings.Compare(a.Name, b.Name) })
	merged = slices.CompactFunc(merged, func(a, b *edgev1.Dimension) bool { return a.Name == b.Name })
	if at := own.dimensionsAt; len(merged) > dimension.MaxPerRoute {
		if at == nil {
			at = common.dimensionsAt
		}
		l.fault(at, "a route may have %d dimensions, with those of %q", dimension.MaxPerRoute, commonRuleKey)
	}
	return merged
}

func (l *loader) fieldSetting(n *node, params []string) *edgev1.FieldSetting {
	if n == nil {
		return nil
	}
	l.needFormat2()
	const what = `"set_field"`
	found, setting := l.fields(n, what, setFieldKeys), &edgev1.FieldSetting{}
	if name, ok := l.text(l.need(n, found, what, "field")); ok && bodyField.MatchString(name) {
		setting.Keys = strings.Split(name, ".")[1:]
	} else if ok {
		l.fault(found["field"], "%q is not a field of the body, such as body.stream_options.include_usage", name)
	}
	if value := l.need(n, found, what, "value"); value != nil {
		encoded, _ := json.Marshal(l.label(value, "")) // Every string can be encoded.
		if setting.Value = string(encoded); cellType(value) != celexpr.Strings {
			setting.Value = l.tableCell(value, cellType(value))
		}
	}
	setting.When, _ = l.expression(found["when"], celexpr.BodyCondition, params)
	setting.Withhold, _ = l.expression(found["withhold"], celexpr.EventCondition, params)
	return setting
}

func (l *loader) routeResponses(n *node) *edgev1.RouteResponses {
	if n == nil {
		return nil
	}
	l.needFormat2()
	found := l.fields(n, `a route's "responses"`, routeResponsesKeys)
	responses := &edgev1.RouteResponses{OwnHeaders: found["headers"] != nil, Refusals: l.refusals(found["error"], nil)}
	if responses.OwnHeaders {
		responses.HeaderSets = l.headerSets(found["headers"])
	}
	return responses
}
