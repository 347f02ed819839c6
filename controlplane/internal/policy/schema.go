package policy

import "slices"

// The keys of each mapping in a policy.
var (
	policyKeys = []string{
		"version", "identity", "limits", "plans", "routes", "responses", "upstream", "dashboard",
		"success", "on_outage", "shadow", "alerts", "statement_grace", "max_body", "tables", "variables", "hosts",
	}
	identityKeys = []string{"api_key", "jwt", "trusted_header", "default_plan"}
	apiKeyKeys   = []string{"bearer", "header", "query", "scheme", "basic", "path", "prefix"}
	jwtKeys      = []string{"metadata", "claim"}
	upstreamKeys = []string{"account_header", "plan_header", "strip_key"}
	hostsKeys    = []string{"only", "except"}

	dashboardKeys = []string{"plans"}

	kindKeys    = []string{"quota", "bucket", "window", "gauge", "in_flight"}
	termsKeys   = []string{"max", "burst", "per", "cap", "overage", "ceiling"}
	overageKeys = []string{"price", "per", "currency", "tiers"}
	tierKeys    = []string{"up_to", "price"}
	alertKeys   = []string{"quota", "ceiling", "balance", "expiry", "owed"}
	limitKeys   = slices.Concat(kindKeys, termsKeys, []string{
		"from", "timezone", "scope", "charge_on", "shadow", "hold_timeout", "retry_hint", "label", "error",
		"by", "max_values",
	})

	ruleKeys        = []string{"access", "require", "charge", "release", "dimensions", "set_field", "responses"}
	requirementKeys = []string{"condition", "message", "status"}
	outcomeKeys     = []string{"client_left", "upstream_failed"}
	chargeKeys      = slices.Concat([]string{"cost", "reserve", "fallback", "keep_headers", "hold"}, outcomeKeys)
	setFieldKeys    = []string{"field", "value", "when", "withhold"}

	responsesKeys = []string{"headers", "retry_after", "error", "usage"}
	headerSetKeys = []string{"preset", "limits", "always", "show", "fields"}
	refusalKeys   = []string{"status", "code", "message", "body", "content_type", "headers"}

	routeResponsesKeys = []string{"headers", "error"}
)

// Names with a meaning of their own where the owner's names go.
const (
	extendsKey     = "extends"
	commonRuleKey  = "all"
	defaultRuleKey = "default"
	keyPlaceholder = "key"
)

// Bounds on a policy, far above real use.
const (
	maxFileBytes     = 1 << 20
	maxExpandedBytes = 2 << 20
	maxCompiledBytes = 2 << 20
	maxDepth         = 32
	maxLimits        = 64
	maxPlans         = 256
	maxRoutes        = 2000
	maxRequirements  = 32
	maxTableRows     = 10_000
	maxTemplateBytes = 4096
	maxHeaders       = 256
	maxAlerts        = 16
	maxNameBytes     = 64
	maxLabelBytes    = 256
	maxBodyBytes     = 64 << 20
	maxFaults        = 100
)
