package policy

import (
	"fmt"
	"mime"
	"slices"
	"strings"
	"unicode"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

var (
	causeKeys = []string{"exceeded", "not_in_plan", "too_large", "unauthenticated", "suspended", "bad_request", "not_found", "unavailable", "reserved", "out_of_credit", "ceiling"}
	// causes runs beside causeKeys.
	causes = []edgev1.Cause{
		edgev1.Cause_CAUSE_EXCEEDED, edgev1.Cause_CAUSE_NOT_IN_PLAN, edgev1.Cause_CAUSE_TOO_LARGE,
		edgev1.Cause_CAUSE_UNAUTHENTICATED, edgev1.Cause_CAUSE_SUSPENDED, edgev1.Cause_CAUSE_BAD_REQUEST,
		edgev1.Cause_CAUSE_NOT_FOUND, edgev1.Cause_CAUSE_UNAVAILABLE, edgev1.Cause_CAUSE_RESERVED,
		edgev1.Cause_CAUSE_OUT_OF_CREDIT, edgev1.Cause_CAUSE_CEILING,
	}
	// limitCauseKeys are the causes that a limit's own error can single out.
	limitCauseKeys = []string{"not_in_plan", "too_large", "reserved", "out_of_credit", "ceiling"}

	retryAfters = map[string]edgev1.RetryAfter{"date": edgev1.RetryAfter_RETRY_AFTER_DATE, "off": edgev1.RetryAfter_RETRY_AFTER_OFF}
)

func (l *loader) responses(n *node) {
	found := l.fields(n, `"responses"`, responsesKeys)
	responses := &edgev1.Responses{
		HeaderSets: l.headerSets(found["headers"]),
		RetryAfter: edgev1.RetryAfter_RETRY_AFTER_OFF,
		Refusals:   l.refusals(found["error"], l.drafts),
		Usage:      l.jsonTemplate(found["usage"], inUsage),
	}
	if !isOff(found["retry_after"]) {
		responses.RetryAfter = retryAfters[l.choice(found["retry_after"], "seconds", "date", "off")]
	}
	l.policy.Responses = responses

	answers := func(route *edgev1.Route) bool { return route.GetAccess() == edgev1.Access_ACCESS_USAGE }
	if responses.Usage != nil && len(l.faults) == 0 && !slices.ContainsFunc(l.policy.Routes, answers) && !answers(l.policy.DefaultRoute) {
		l.fault(found["usage"], `no route answers with this; add one such as "GET /v1/usage: usage"`)
	}
}

// refusals gives the rules from the most general to the most particular.
func (l *loader) refusals(n *node, limits []limitDraft) []*edgev1.RefusalRule {
	found := l.fields(n, `"error"`, slices.Concat(refusalKeys, causeKeys))
	l.forbid(found, `differs by cause; put it under one, such as "exceeded"`, "status", "code", "message")
	rules := []*edgev1.RefusalRule{l.refusal(found, edgev1.Cause_CAUSE_UNSPECIFIED, 0)}

	// A cost above a whole limit is refused like any other that exceeds it, but
	// keeps its own message: that waiting will not help.
	var particular []*edgev1.RefusalRule
	add := func(rule *edgev1.RefusalRule) {
		if rule.Cause == edgev1.Cause_CAUSE_TOO_LARGE || rule.Cause >= edgev1.Cause_CAUSE_RESERVED {
			particular = append(particular, rule)
			return
		}
		rules = append(rules, rule)
		if rule.Cause == edgev1.Cause_CAUSE_EXCEEDED {
			rules = append(rules, &edgev1.RefusalRule{
				Cause: edgev1.Cause_CAUSE_TOO_LARGE, Limit: rule.Limit,
				Status: rule.Status, Code: rule.Code, Body: rule.Body, ContentType: rule.ContentType, Headers: rule.Headers,
			})
		}
	}
	for i, key := range causeKeys {
		add(l.refusal(l.refusalFields(found[key], fmt.Sprintf("%q", key), refusalKeys), causes[i], 0))
	}
	for i, draft := range limits {
		own := l.refusalFields(draft.refusal, fmt.Sprintf("the error of %q", l.limitNames[i]), slices.Concat(refusalKeys, limitCauseKeys))
		add(l.refusal(own, edgev1.Cause_CAUSE_EXCEEDED, i+1))
		for _, key := range limitCauseKeys {
			add(l.refusal(l.refusalFields(own[key], fmt.Sprintf("%q", key), refusalKeys), causes[slices.Index(causeKeys, key)], i+1))
		}
	}
	return slices.DeleteFunc(append(rules, particular...), func(rule *edgev1.RefusalRule) bool {
		return rule.Status == 0 && rule.Code == "" && rule.Message == nil && rule.Body == nil && rule.ContentType == "" && len(rule.Headers) == 0
	})
}

// refusalFields reads a mapping, or a word that stands for {code: word}.
func (l *loader) refusalFields(n *node, what string, known []string) fields {
	if n == nil || n.kind != scalar {
		return l.fields(n, what, known)
	}
	if numeric.MatchString(n.text) {
		l.fault(n, "write {status: %s} or {code: %[1]s}", n.text)
	}
	return fields{"code": n}
}

func (l *loader) refusal(found fields, cause edgev1.Cause, limit int) *edgev1.RefusalRule {
	contentType, _ := parsed(l, found["content_type"], parseContentType)
	if found["headers"] != nil || cause >= edgev1.Cause_CAUSE_RESERVED && len(found) > 0 {
		l.needFormat2()
	}
	return &edgev1.RefusalRule{
		Headers:     l.refusalHeaders(found["headers"]),
		Cause:       cause,
		Limit:       uint32(limit),
		Status:      l.whole(found["status"], "a refusal's status", 400, 599),
		Code:        l.code(found["code"]),
		Message:     l.textTemplate(found["message"], inRefusal),
		Body:        l.jsonTemplate(found["body"], inRefusal),
		ContentType: contentType,
	}
}

// refusalHeaders may replace Retry-After and WWW-Authenticate, but no other header that a refusal sets by itself.
func (l *loader) refusalHeaders(n *node) (headers []*edgev1.HeaderTemplate) {
	taken := map[string]bool{}
	for _, entry := range l.entries(n, `"headers"`) {
		header := &edgev1.HeaderTemplate{Name: strings.ToLower(entry.key.text)}
		if header.Name != "retry-after" && header.Name != "www-authenticate" {
			l.claimHeader(entry.key, header.Name, taken)
		}
		// `false` is a value here, as in x-should-retry.
		if !entry.value.plain || !strings.EqualFold(entry.value.text, "off") {
			if entry.value.kind == scalar && strings.ContainsFunc(entry.value.text, unicode.IsControl) {
				l.fault(entry.value, "a header's value cannot have a line break or another control character")
			}
			header.Value = l.textTemplate(entry.value, inRefusal)
		}
		headers = append(headers, header)
	}
	return headers
}

// code reads text that clients compare, where a character that cannot be seen would do harm.
func (l *loader) code(n *node) string {
	code := l.label(n, "")
	for _, r := range code {
		if !unicode.IsPrint(r) && !unicode.IsControl(r) {
			l.fault(n, "this code has the invisible character %U", r)
		}
	}
	return code
}

// parseContentType allows JSON types only, because that is what bodies are escaped for.
func parseContentType(text string) (string, error) {
	media, params, err := mime.ParseMediaType(text)
	if err != nil || media != "application/json" && (!strings.HasPrefix(media, "application/") || !strings.HasSuffix(media, "+json")) {
		return "", fmt.Errorf("%q is not a JSON type such as application/json or application/problem+json", text)
	}
	return mime.FormatMediaType(media, params), nil
}
