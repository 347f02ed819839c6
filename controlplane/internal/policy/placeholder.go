package policy

import (
	"fmt"
	"slices"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/spell"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// place is a set of the places where a template can stand.
type place uint8

const (
	inHeader place = 1 << iota
	inRefusal
	inUsage
	anywhere = inHeader | inRefusal | inUsage
)

var placeNames = map[place]string{inHeader: "a header", inRefusal: "a refusal", inUsage: "the usage body"}

type valueType uint8

const (
	textValue valueType = iota
	integerValue
	amountValue
	timeValue
	listValue
)

type placeholder struct {
	name   string
	fact   edgev1.Fact
	value  valueType
	places place
}

var placeholders = []placeholder{
	{"account", edgev1.Fact_FACT_ACCOUNT, textValue, anywhere},
	{"plan", edgev1.Fact_FACT_PLAN, textValue, anywhere},
	{keyPlaceholder, edgev1.Fact_FACT_KEY, textValue, anywhere},
	{"route", edgev1.Fact_FACT_ROUTE, textValue, anywhere},
	{"now", edgev1.Fact_FACT_NOW, timeValue, anywhere},
	{"request_id", edgev1.Fact_FACT_REQUEST_ID, textValue, inRefusal | inUsage},
	{"limits", edgev1.Fact_FACT_LIMITS, listValue, inRefusal | inUsage},

	{"status", edgev1.Fact_FACT_STATUS, integerValue, inRefusal},
	{"status_text", edgev1.Fact_FACT_STATUS_TEXT, textValue, inRefusal},
	{"code", edgev1.Fact_FACT_CODE, textValue, inRefusal},
	{"message", edgev1.Fact_FACT_MESSAGE, textValue, inRefusal},
	{"cost", edgev1.Fact_FACT_COST, amountValue, inRefusal},
	{"retry_after", edgev1.Fact_FACT_RETRY_AFTER, integerValue, inRefusal},
	{"violated", edgev1.Fact_FACT_VIOLATED, listValue, inRefusal},

	{"limit", edgev1.Fact_FACT_LIMIT, textValue, anywhere},
	{"label", edgev1.Fact_FACT_LABEL, textValue, anywhere},
	{"max", edgev1.Fact_FACT_MAX, amountValue, anywhere},
	{"burst", edgev1.Fact_FACT_BURST, amountValue, anywhere},
	{"used", edgev1.Fact_FACT_USED, amountValue, anywhere},
	{"remaining", edgev1.Fact_FACT_REMAINING, amountValue, anywhere},
	{"cap", edgev1.Fact_FACT_CAP, textValue, anywhere},
	{"window", edgev1.Fact_FACT_WINDOW, integerValue, anywhere},
	{"start", edgev1.Fact_FACT_START, timeValue, anywhere},
	{"reset", edgev1.Fact_FACT_RESET, timeValue, anywhere},
	{"charged", edgev1.Fact_FACT_CHARGED, amountValue, inHeader},
	{"ceiling", edgev1.Fact_FACT_CEILING, amountValue, anywhere},
	{"credits_bought", edgev1.Fact_FACT_CREDITS_BOUGHT, amountValue, anywhere},
	{"credits_used", edgev1.Fact_FACT_CREDITS_USED, amountValue, anywhere},
	{"credits_expired", edgev1.Fact_FACT_CREDITS_EXPIRED, amountValue, anywhere},
	{"credits_left", edgev1.Fact_FACT_CREDITS_LEFT, amountValue, anywhere},
	{"debt", edgev1.Fact_FACT_DEBT, amountValue, anywhere},
	{"ietf10_policy", edgev1.Fact_FACT_IETF10_POLICY, textValue, inHeader},
	{"ietf10_state", edgev1.Fact_FACT_IETF10_STATE, textValue, inHeader},
}

func (p placeholder) ofLimit() bool { return p.fact >= edgev1.Fact_FACT_LIMIT }

// asText makes a JSON string of what would be a number.
const asText = "text"

var (
	formats = map[valueType][]string{
		textValue:    {asText},
		integerValue: {asText},
		amountValue:  {"floor", "ceil", "grouped", asText},
		timeValue:    {"iso", "iso_ms", "http", "unix", "unix_ms", "seconds", asText},
	}
	notations = map[string]edgev1.Notation{
		"floor": edgev1.Notation_NOTATION_FLOOR, "ceil": edgev1.Notation_NOTATION_CEIL, "grouped": edgev1.Notation_NOTATION_GROUPED,
		"iso_ms": edgev1.Notation_NOTATION_ISO_MS, "http": edgev1.Notation_NOTATION_HTTP_DATE,
		"unix": edgev1.Notation_NOTATION_UNIX, "unix_ms": edgev1.Notation_NOTATION_UNIX_MS, "seconds": edgev1.Notation_NOTATION_SECONDS,
	}
)

// placeholder compiles what stands between braces, such as `units.reset|unix`.
// `alone` says that it is the whole of a JSON value.
func (l *loader) placeholder(source string, where place, alone bool) (*edgev1.TemplatePart, error) {
	words := strings.Split(source, "|")
	name := strings.TrimSpace(words[0])
	part := &edgev1.TemplatePart{Typed: alone}
	p, err := l.resolve(name, part)
	switch {
	case err != nil:
		return nil, err
	case p.places&where == 0:
		return nil, fmt.Errorf("{%s} is not known in %s%s", name, placeNames[where], counterpart(p, where))
	case p.ofLimit() && part.Limit == 0 && where == inUsage:
		return nil, fmt.Errorf("say which limit: {LIMIT.%s}", name)
	case p.value == listValue && (!alone || len(words) > 1):
		return nil, fmt.Errorf("{%s} is a JSON list, so it must be a whole value, without a format", name)
	}
	if part.Fact = p.fact; p.fact >= edgev1.Fact_FACT_CHARGED {
		l.needFormat2()
	}
	notated := false
	for _, word := range words[1:] {
		switch word = strings.TrimSpace(word); {
		case !slices.Contains(formats[p.value], word):
			return nil, fmt.Errorf("{%s} has no format %q%s", name, word, suggestOrList(word, formats[p.value]))
		case word == asText:
			part.Typed = false
		case notated:
			return nil, fmt.Errorf("{%s} can have one format, and then %s", name, asText)
		default:
			part.Notation, notated = notations[word], true
		}
	}
	return part, nil
}

// counterpart suggests the name that a call's cost has in another place.
func counterpart(p placeholder, where place) string {
	switch {
	case p.fact == edgev1.Fact_FACT_COST && where == inHeader:
		return "; write {charged} for what the call cost"
	case p.fact == edgev1.Fact_FACT_CHARGED && where == inRefusal:
		return "; write {cost} for what the call would have cost"
	}
	return ""
}

// resolve finds a placeholder, and notes in the part which limit or label it is of.
func (l *loader) resolve(name string, part *edgev1.TemplatePart) (placeholder, error) {
	owner, field, dotted := strings.Cut(name, ".")
	limit := slices.Index(l.limitNames, owner)
	switch {
	case !dotted && limit >= 0 && !slices.ContainsFunc(placeholders, func(p placeholder) bool { return p.name == name }):
		return placeholder{}, fmt.Errorf("say what to show of this limit, as in {%s.remaining}", name)
	case !dotted:
		field = name
	case owner == keyPlaceholder && field != "":
		part.KeyLabel = field
		return placeholder{fact: edgev1.Fact_FACT_KEY_LABEL, places: anywhere}, nil
	case limit < 0:
		return placeholder{}, fmt.Errorf("there is no limit %q%s", owner, spell.Suggest(owner, slices.Concat(l.limitNames, []string{keyPlaceholder})))
	default:
		part.Limit = uint32(limit + 1)
	}
	var known []string
	for _, p := range placeholders {
		if dotted && !p.ofLimit() {
			continue
		}
		if p.name == field {
			return p, nil
		}
		known = append(known, p.name)
	}
	if field == "cost" {
		return placeholder{}, fmt.Errorf("there is no placeholder {%s}; a header has {%s.charged}, and a refusal has {cost}", name, owner)
	}
	return placeholder{}, fmt.Errorf("there is no placeholder {%s}%s", name, spell.Suggest(field, known))
}
