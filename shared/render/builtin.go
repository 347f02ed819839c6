package render

import edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"

type part = edgev1.TemplatePart

func template(parts ...*part) *edgev1.Template { return &edgev1.Template{Parts: parts} }

func plain(text string) *edgev1.Template { return template(&part{Literal: text}) }

func grouped(before string, fact edgev1.Fact) *part {
	return &part{Literal: before, Fact: fact, Notation: edgev1.Notation_NOTATION_GROUPED}
}

func member(before string, fact edgev1.Fact) *part {
	return &part{Literal: before, Fact: fact, Typed: true}
}

// builtIn has the refusal for each cause under a policy that says nothing of it.
var builtIn = [...]struct {
	cause         edgev1.Cause
	status        int
	code          string
	message, body *edgev1.Template
}{
	Exceeded: {edgev1.Cause_CAUSE_EXCEEDED, 429, "limit_exceeded", template(
		&part{Literal: "This request would exceed the ", Fact: edgev1.Fact_FACT_LABEL},
		grouped(" limit of ", edgev1.Fact_FACT_MAX),
		&part{Literal: "."},
	), limitProblem},
	NotInPlan: {edgev1.Cause_CAUSE_NOT_IN_PLAN, 403, "not_in_plan", template(
		&part{Literal: "Your plan does not include ", Fact: edgev1.Fact_FACT_LABEL},
		&part{Literal: "."},
	), limitProblem},
	TooLarge: {edgev1.Cause_CAUSE_TOO_LARGE, 429, "limit_exceeded", template(
		grouped("This request costs ", edgev1.Fact_FACT_COST),
		&part{Literal: ", more than the whole ", Fact: edgev1.Fact_FACT_LABEL},
		grouped(" limit of ", edgev1.Fact_FACT_BURST),
		&part{Literal: ". Waiting will not help."},
	), limitProblem},
	Unauthenticated: {edgev1.Cause_CAUSE_UNAUTHENTICATED, 401, "unauthenticated", plain("The request has no valid credential."), problem},
	Suspended:       {edgev1.Cause_CAUSE_SUSPENDED, 403, "account_suspended", plain("The account is suspended."), problem},
	BadRequest:      {edgev1.Cause_CAUSE_BAD_REQUEST, 400, "bad_request", plain("The request is not valid."), problem},
	NotFound:        {edgev1.Cause_CAUSE_NOT_FOUND, 404, "not_found", plain("There is no such route."), problem},
	Unavailable:     {edgev1.Cause_CAUSE_UNAVAILABLE, 503, "unavailable", plain("Usage cannot be checked just now. Try again shortly."), problem},
	Reserved: {edgev1.Cause_CAUSE_RESERVED, 429, "limit_exceeded", template(
		&part{Literal: "Requests that are still running have reserved the rest of the ", Fact: edgev1.Fact_FACT_LABEL},
		&part{Literal: " limit. Try again shortly."},
	), limitProblem},
	OutOfCredit: {edgev1.Cause_CAUSE_OUT_OF_CREDIT, 402, "out_of_credit", template(
		&part{Literal: "Your balance of ", Fact: edgev1.Fact_FACT_LABEL},
		grouped(" is ", edgev1.Fact_FACT_REMAINING),
		&part{Literal: ", which is too little for this request."},
	), limitProblem},
	Ceiling: {edgev1.Cause_CAUSE_CEILING, 429, "ceiling_reached", template(
		&part{Literal: "This request would exceed the ", Fact: edgev1.Fact_FACT_LABEL},
		grouped(" ceiling of ", edgev1.Fact_FACT_CEILING),
		&part{Literal: "."},
	), limitProblem},
}

var (
	problem = template(
		member(`{"type":"about:blank","title":`, edgev1.Fact_FACT_STATUS_TEXT),
		member(`,"status":`, edgev1.Fact_FACT_STATUS),
		member(`,"code":`, edgev1.Fact_FACT_CODE),
		member(`,"detail":`, edgev1.Fact_FACT_MESSAGE),
		&part{Literal: `}`},
	)
	limitProblem = template(
		member(`{"type":"https://iana.org/assignments/http-problem-types#quota-exceeded","title":"Quota exceeded","status":`, edgev1.Fact_FACT_STATUS),
		member(`,"code":`, edgev1.Fact_FACT_CODE),
		member(`,"detail":`, edgev1.Fact_FACT_MESSAGE),
		member(`,"violated-policies":`, edgev1.Fact_FACT_VIOLATED),
		&part{Literal: `}`},
	)
	usageBody = template(
		member(`{"account":`, edgev1.Fact_FACT_ACCOUNT),
		member(`,"plan":`, edgev1.Fact_FACT_PLAN),
		member(`,"limits":`, edgev1.Fact_FACT_LIMITS),
		&part{Literal: `}`},
	)
	usageEntry = template(
		member(`{"name":`, edgev1.Fact_FACT_LIMIT),
		member(`,"max":`, edgev1.Fact_FACT_MAX),
		member(`,"used":`, edgev1.Fact_FACT_USED),
		member(`,"remaining":`, edgev1.Fact_FACT_REMAINING),
		member(`,"cap":`, edgev1.Fact_FACT_CAP),
		member(`,"start":`, edgev1.Fact_FACT_START),
		member(`,"reset":`, edgev1.Fact_FACT_RESET),
	)
	usageCeiling = template(member(`,"ceiling":`, edgev1.Fact_FACT_CEILING))
	usageCredits = template(
		member(`,"credits":{"bought":`, edgev1.Fact_FACT_CREDITS_BOUGHT),
		member(`,"used":`, edgev1.Fact_FACT_CREDITS_USED),
		member(`,"expired":`, edgev1.Fact_FACT_CREDITS_EXPIRED),
		member(`,"left":`, edgev1.Fact_FACT_CREDITS_LEFT),
		member(`,"debt":`, edgev1.Fact_FACT_DEBT),
		&part{Literal: `}`},
	)
)

// statusText stands in for net/http, which is too large for the filter.
func statusText(status int) string {
	for _, known := range statusTexts {
		if known.status == status {
			return known.text
		}
	}
	return "Refused"
}

var statusTexts = [...]struct {
	status int
	text   string
}{
	{400, "Bad Request"},
	{401, "Unauthorized"},
	{402, "Payment Required"},
	{403, "Forbidden"},
	{404, "Not Found"},
	{413, "Content Too Large"},
	{414, "URI Too Long"},
	{415, "Unsupported Media Type"},
	{422, "Unprocessable Content"},
	{429, "Too Many Requests"},
	{503, "Service Unavailable"},
}
