// Package policy reads a policy file, checks it, and compiles it to the form
// that proxies run.
package policy

import (
	_ "embed" // For Starter.
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/celexpr"
	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// Starter is a commented policy to begin from.
//
//go:embed starter.yaml
var Starter string

// loader builds a policy and gathers faults, reading on past each one. Its
// readers take a nil node as a key that was left out.
type loader struct {
	file   string
	lines  []string
	faults Faults
	policy *edgev1.Policy

	// limitNames and drafts run beside policy.Limits.
	limitNames []string
	drafts     []limitDraft
	names      celexpr.Names
	keyParamAt *node
	// expressions spares the parser the many that a policy repeats.
	expressions map[expressionKey]compiledExpression
}

// Load compiles a policy file. The same source always gives the same policy.
// The error is Faults, with every fault that was found.
func Load(filename string, source []byte) (*edgev1.Policy, error) {
	l := &loader{file: filename, policy: &edgev1.Policy{Format: 1}, expressions: map[expressionKey]compiledExpression{}}
	if root := l.parse(source); root != nil {
		l.compile(root)
		if len(l.faults) == 0 {
			l.checkAsProxy(root)
		}
	}
	if len(l.faults) > 0 {
		return nil, l.faults.tidy()
	}
	return l.policy, nil
}

func (l *loader) compile(root *node) {
	if root.kind != mapping {
		l.fault(root, `a policy is a mapping that starts with "version: 1", not %s`, root.describe())
		return
	}
	// Keys that start with x- are the owner's, as a place for YAML anchors.
	own := *root
	own.entries = nil
	for _, entry := range root.entries {
		if !strings.HasPrefix(entry.key.text, "x-") {
			own.entries = append(own.entries, entry)
		}
	}
	if version := root.get("version"); version == nil {
		l.fault(root, `the policy needs "version: 1"`)
	} else if text, ok := l.text(version); ok && text != "1" && text != "1.0" {
		l.fault(version, "this allot reads policies of version 1, not %q", text)
		return // The rest may be right for its own version.
	}
	top := l.fields(&own, "the policy", policyKeys)

	l.limits(l.need(root, top, "the policy", "limits"))
	l.plans(l.need(root, top, "the policy", "plans"))
	l.identity(top["identity"])
	l.hosts(top["hosts"])
	l.names.HasClaims = l.policy.Identity.JwtMetadata != ""
	for _, plan := range l.policy.Plans {
		l.names.Plans = append(l.names.Plans, plan.Name)
	}
	l.tables(top["tables"])
	l.variables(top["variables"])
	l.checkValues()
	l.routes(top["routes"])
	l.checkKeyParam()
	l.upstream(top["upstream"], root)
	l.responses(top["responses"])
	l.dashboard(top["dashboard"])

	l.policy.Success = l.statusRanges(top["success"])
	l.policy.DenyOnOutage = l.choice(top["on_outage"], "allow", "deny") == "deny"
	l.alerts(top["alerts"])
	l.policy.StatementGraceUs = l.duration(top["statement_grace"], time.Hour, 0, 31*day)
	l.policy.MaxBodyBytes = l.bodySize(top["max_body"])
	l.policy.Shadow = l.flag(top["shadow"])
	for _, limit := range l.policy.Limits {
		limit.Shadow = limit.Shadow || l.policy.Shadow
	}
}

// needFormat2 notes a feature that a proxy of the first release would ignore. It then refuses the whole policy.
func (l *loader) needFormat2() { l.policy.Format = 2 }

// checkAsProxy runs a proxy's own checks, so that no policy is published that one would refuse.
func (l *loader) checkAsProxy(root *node) {
	if size := l.policy.SizeVT(); size > maxCompiledBytes {
		l.fault(root, "the policy compiles to %d bytes, and the most is %d", size, maxCompiledBytes)
		return
	}
	if _, err := admission.Compile(l.policy); err != nil {
		l.fault(root, "%v", err)
	}
}
