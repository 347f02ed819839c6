package policydiff

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/terms"
)

// partsOf spells a policy out in the words of its file. Limits are named, since
// adding one moves the indexes of the others.
func partsOf(policy *edgev1.Policy) (parts []part) {
	for _, plan := range policy.GetPlans() {
		p := part{name: "plan " + plan.Name, settings: otherFields("", plan, "Name", "Terms")}
		for i, given := range plan.Terms {
			p.settings = append(p.settings, termsSettings(limitName(policy, uint32(i))+" ", given)...)
		}
		parts = append(parts, p)
	}
	for _, limit := range policy.GetLimits() {
		parts = append(parts, limitPart(limit))
	}
	parts = append(parts, topLevel(policy))
	for _, route := range policy.GetRoutes() {
		parts = append(parts, routePart(policy, route))
	}
	if route := policy.GetDefaultRoute(); route != nil {
		parts = append(parts, routePart(policy, route))
	}
	for _, table := range policy.GetTables() {
		parts = append(parts, tableParts(table)...)
	}
	return parts
}

func limitName(policy *edgev1.Policy, index uint32) string {
	if int(index) >= len(policy.Limits) {
		return fmt.Sprintf("limit %d", index)
	}
	return policy.Limits[index].Name
}

func termsSettings(prefix string, t *edgev1.Terms) []setting {
	return slices.Concat([]setting{
		{name: prefix + "max", value: maximumText(t.GetMax()), usual: t.GetMax() == 0, rank: rankTerms},
		{name: prefix + "burst", value: unlessZero(t.GetBurst(), amountText), rank: rankTerms},
		{name: prefix + "per", value: enumText(t.GetPer(), "PER_"), usual: t.GetPer() == edgev1.Per_PER_ACCOUNT, rank: rankTerms},
		{name: prefix + "cap", value: terms.Cap{Soft: t.GetSoft(), Prepaid: t.GetPrepaid()}.Mode(), usual: !t.GetSoft() && !t.GetPrepaid(), rank: rankTerms},
		{name: prefix + "ceiling", value: unlessZero(t.GetCeiling(), amountText), rank: rankTerms},
		{name: prefix + "overage", value: unlessZero(t.GetOverage(), priceText), rank: rankTerms},
	},
		otherFields(prefix, t, "Max", "Burst", "Per", "Soft", "Prepaid", "Ceiling", "Overage"),
		otherFields(prefix+"overage ", t.GetOverage(), "Price", "Per", "Currency", "Tiers"))
}

func limitPart(l *edgev1.Limit) part {
	return part{name: "limit " + l.Name, settings: slices.Concat([]setting{
		{name: "kind", value: enumText(l.Kind, "KIND_"), rank: rankTerms},
		{name: "period", value: periodText(l), rank: rankTerms},
		{name: "timezone", value: zoneText(l.Zone), usual: l.Zone == nil, rank: rankTerms},
		zoneRules(l.Zone),
		{name: "scope", value: either(l.Local, "proxy", "fleet"), usual: !l.Local, rank: rankOther},
		{name: "charge_on", value: either(l.OnSuccess, "success", "admission"), usual: !l.OnSuccess, rank: rankCosts},
		{name: "hold_timeout", value: unlessZero(l.HoldTimeoutUs, lengthText), rank: rankOther},
		{name: "retry_hint", value: unlessZero(l.RetryHintUs, lengthText), rank: rankOther},
		{name: "label", value: userText(l.Label), usual: l.Label == l.Name, rank: rankOther},
	},
		termsSettings("", l.Base),
		otherFields("", l, "Id", "Name", "Kind", "Cycle", "SpanUs", "Months", "Zone", "Local", "OnSuccess", "HoldTimeoutUs", "RetryHintUs", "Label", "Base"),
	)}
}

// zoneRules is named after its zone, so it shows only when the zone stays and an upgrade brings other rules.
func zoneRules(zone *edgev1.Zone) setting {
	rules := fmt.Sprint(zone.GetChanges(), zone.GetOffsets())
	return setting{name: "rules of " + zoneText(zone), value: rules, usual: true, opaque: true, rank: rankTerms}
}

func routePart(policy *edgev1.Policy, r *edgev1.Route) part {
	p := part{name: "route " + userText(r.Name), settings: []setting{
		{name: "access", value: enumText(r.Access, "ACCESS_"), usual: r.Access == edgev1.Access_ACCESS_AUTHENTICATED, rank: rankCosts},
		// The name of a new route already says these two.
		{name: "methods", value: strings.Join(r.Methods, ", "), usual: true, rank: rankOther},
		{name: "path", value: userText(r.Path), usual: true, rank: rankOther},
	}}
	var charged, required []string
	for _, c := range r.Charges {
		name := limitName(policy, c.Limit)
		p.settings, charged = append(p.settings, chargeSettings(name+" ", c)...), append(charged, name)
	}
	for _, requirement := range r.Requirements {
		name := "require " + userText(requirement.Code)
		p.settings, required = append(p.settings, expression(name, requirement.Condition, rankOther)), append(required, name)
		p.settings = append(p.settings, otherFields(name+" ", requirement, "Code", "Condition")...)
	}
	for _, release := range r.Releases {
		name := "release " + limitName(policy, release.Limit)
		p.settings = append(p.settings, expression(name, release.HoldIds, rankOther))
		p.settings = append(p.settings, otherFields(name+" ", release, "Limit", "HoldIds")...)
	}
	for _, dimension := range r.Dimensions {
		name := "dimension " + dimension.Name
		p.settings = append(p.settings, expression(name, dimension.Value, rankOther))
		p.settings = append(p.settings, otherFields(name+" ", dimension, "Name", "Value")...)
	}
	p.settings = slices.Concat(p.settings, setFieldSettings(r.SetField),
		otherFields("", r, "Id", "Name", "Access", "Methods", "Path", "Charges", "Requirements", "Releases", "Dimensions", "SetField"))
	p.orders = []order{{"charges", charged}, {"requirements", required}}
	return p
}

func setFieldSettings(f *edgev1.FieldSetting) []setting {
	if f == nil {
		return nil
	}
	return append([]setting{
		{name: "set_field field", value: userText("body." + strings.Join(f.Keys, ".")), rank: rankOther},
		{name: "set_field value", value: userText(f.Value), rank: rankOther},
		expression("set_field when", f.When, rankOther),
		expression("set_field withhold", f.Withhold, rankOther),
	}, otherFields("set_field ", f, "Keys", "Value", "When", "Withhold")...)
}

func chargeSettings(prefix string, c *edgev1.Charge) []setting {
	cost, reserve := c.Final, c.Cost
	if cost == nil {
		cost, reserve = c.Cost, nil
	}
	return slices.Concat([]setting{
		expression(prefix+"cost", cost, rankCosts),
		expression(prefix+"reserve", reserve, rankCosts),
		expression(prefix+"fallback", c.Fallback, rankCosts),
		expression(prefix+"hold", c.HoldIds, rankOther),
	},
		outcomeSettings(prefix+"client_left", c.ClientLeft),
		outcomeSettings(prefix+"upstream_failed", c.UpstreamFailed),
		otherFields(prefix, c, "Limit", "Cost", "Final", "Fallback", "HoldIds", "ClientLeft", "UpstreamFailed"))
}

func outcomeSettings(name string, price *edgev1.OutcomePrice) []setting {
	if price == nil {
		return nil
	}
	// The policy's word for what a completed call would cost is "cost".
	s := setting{name: name, value: cmp.Or(userText(price.Cost.GetSource()), "cost"), rank: rankCosts}
	return append([]setting{s}, otherFields(name+" ", price, "Cost")...)
}

// variableSettings rank with costs, since a cost's own text stays the same when its variable changes.
func variableSettings(variables []*edgev1.Variable) (settings []setting) {
	for _, v := range variables {
		name := "variable " + v.Name
		settings = append(settings, setting{name: name, value: filledText(strings.TrimSpace(v.Source)), rank: rankCosts})
		settings = append(settings, otherFields(name+" ", v, "Name", "Source")...)
	}
	return settings
}

func moneyAlertSettings(given *edgev1.MoneyAlerts) []setting {
	if given == nil {
		return nil
	}
	orOff := func(texts ...string) string { return cmp.Or(strings.Join(texts, ", "), "off") }
	return append([]setting{
		{name: "alerts owed", value: orOff(each(given.Owed, amountText)...), rank: rankOther},
		{name: "alerts balance", value: orOff(each(given.BalancePercents, percentText)...), rank: rankOther},
		{name: "alerts ceiling", value: orOff(each(given.CeilingPercents, percentText)...), rank: rankOther},
		{name: "alerts expiry", value: orOff(unlessZero(given.ExpiryUs, lengthText)), rank: rankOther},
	}, otherFields("alerts ", given, "Owed", "BalancePercents", "CeilingPercents", "ExpiryUs")...)
}

func expression(name string, program *edgev1.Program, r rank) setting {
	return setting{name: name, value: userText(program.GetSource()), rank: r}
}

func topLevel(p *edgev1.Policy) part {
	return part{
		settings: slices.Concat([]setting{
			{name: "success", value: strings.Join(each(p.GetSuccess(), statusText), ", "), rank: rankCosts},
			{name: "on_outage", value: either(p.GetDenyOnOutage(), "deny", "allow"), rank: rankOther},
			{name: "alerts", value: strings.Join(each(p.GetAlertPercents(), percentText), ", "), rank: rankOther},
			{name: "statement_grace", value: lengthText(p.GetStatementGraceUs()), rank: rankOther},
			{name: "max_body", value: fmt.Sprintf("%d bytes", p.GetMaxBodyBytes()), rank: rankOther},
			{name: "responses retry_after", value: retryAfterText(p.GetResponses().GetRetryAfter()), rank: rankOther},
		},
			variableSettings(p.GetVariables()),
			moneyAlertSettings(p.GetMoneyAlerts()),
			otherFields("identity ", p.GetIdentity()),
			otherFields("responses ", p.GetResponses(), "RetryAfter"),
			otherFields("", p, "Plans", "Limits", "Routes", "DefaultRoute", "Identity", "Responses", "Tables", "Variables",
				"Success", "DenyOnOutage", "AlertPercents", "MoneyAlerts", "StatementGraceUs", "MaxBodyBytes"),
		),
		orders: []order{
			{"limits", each(p.GetLimits(), (*edgev1.Limit).GetName)},
			{"plans", each(p.GetPlans(), (*edgev1.Plan).GetName)},
			{"routes", each(p.GetRoutes(), (*edgev1.Route).GetName)},
			{"tables", each(p.GetTables(), (*edgev1.Table).GetName)},
			{"variables", each(p.GetVariables(), (*edgev1.Variable).GetName)},
		},
	}
}
