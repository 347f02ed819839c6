package admission

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/allotproxy/allot/internal/hostname"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/render"
)

// Head is what the rules read from a request's headers, apart from prices.
type Head struct {
	// Headers have lower-case names, and include :method, :path and :authority.
	Headers           [][2]string
	Origin, RequestID string

	method, target string
	length         int64 // -1 when not declared.
	protocol       protocol
	upgrade        bool
	hasDeadline    bool
	timeout        time.Duration
	compressed     bool
	asksMethod     bool // As a CORS preflight does.
}

// ReadHead keeps the headers, which must last as long as the request.
func (r *Request) ReadHead(headers [][2]string) {
	head := &r.Head
	head.Headers, head.length = headers, -1
	for _, header := range headers {
		switch value := header[1]; header[0] {
		case ":method":
			head.method = value
		case ":path":
			head.target = value
		case "origin":
			head.Origin = value
		case "x-request-id":
			head.RequestID = value
		case "upgrade", ":protocol":
			head.upgrade = true
		case "access-control-request-method":
			head.asksMethod = true
		case "content-type":
			head.protocol = protocolOf(value)
		case "grpc-timeout":
			head.readTimeout(value)
		case "content-encoding":
			head.compressed = head.compressed || value != "" && !strings.EqualFold(value, "identity")
		case "content-length":
			if length, err := strconv.ParseInt(value, 10, 64); err == nil {
				head.length = length
			}
		}
	}
}

// IsGRPC reports whether the request is a gRPC call.
func (h *Head) IsGRPC() bool { return h.protocol == grpc }

// Routing is what matching a request's route has found.
type Routing uint8

const (
	// Metered goes on to its limits.
	Metered Routing = iota
	// Preflight is forwarded without a credential or a charge, since a browser sends neither.
	Preflight
	// Denied is refused with RouteRefusal.
	Denied
	// Unguarded is for a host that the policy leaves alone.
	Unguarded
	// UsagePreflight is the preflight of a call to the usage endpoint, and is answered with AllowPreflight.
	UsagePreflight
	// MaybePreflight has a preflight's headers, but has not ended. It must be routed again when it ends or has a body.
	MaybePreflight
)

// Guards reports whether a policy's hosts include a normalised one.
func Guards(hosts *edgev1.Hosts, host string) bool {
	return hosts == nil || hosts.Except != slices.ContainsFunc(hosts.Names, func(name string) bool { return hostname.Matches(name, host) })
}

// isUnguarded is false for a host that cannot be normalised, since some server may take it for a guarded one.
func (r *Request) isUnguarded() bool {
	hosts := r.Rules.Policy.Hosts
	if hosts == nil {
		return false
	}
	host, valid := hostname.Of(r.Head.Headers)
	return valid && !Guards(hosts, host)
}

// Route matches the request under some rules, which must be ready. It starts afresh if it is called again.
func (r *Request) Route(rules *Rules, nowUS int64) Routing {
	head := &r.Head
	r.Rules, r.Routed, r.NowUS, r.faulted = rules, true, nowUS, false
	r.Dimensions = r.Dimensions[:0]
	r.meters = append(r.meters[:0], make([]render.Meter, len(rules.Policy.Limits))...)
	r.Stranger = false
	unguarded, preflight := r.isUnguarded(), r.looksLikePreflight()
	if preflight && !unguarded && r.asksAboutUsage() {
		return UsagePreflight
	}
	r.noteFault(rules.book.Open(&r.Call, head.method, head.target, head.Headers))
	switch preflight = preflight && !r.Call.OverridesMethod(); {
	case unguarded:
		return Unguarded
	case preflight && r.Body.Ended:
		return Preflight
	case preflight:
		return MaybePreflight
	case r.Call.Route().Access == edgev1.Access_ACCESS_DENIED:
		return Denied
	}
	return Metered
}

// RouteRefusal says why a request is Denied.
func (r *Request) RouteRefusal() *render.Refusal {
	if r.faulted {
		return &r.fault
	}
	return notFound
}

var notFound = &render.Refusal{Cause: render.NotFound}

// IsPublic reports whether the request needs no caller.
func (r *Request) IsPublic() bool {
	return r.Call.Route().Access == edgev1.Access_ACCESS_PUBLIC || r.Stranger
}

// IsOptional reports whether the route serves both strangers and accounts. Stranger must then be set before CheckIP.
func (r *Request) IsOptional() bool { return r.Call.Route().Access == edgev1.Access_ACCESS_OPTIONAL }

// AsksUsage reports whether the route is the usage endpoint, which Allot answers itself.
func (r *Request) AsksUsage() bool { return r.Call.Route().Access == edgev1.Access_ACCESS_USAGE }

// InShadowMode reports whether the request is forwarded even if it is refused.
func (r *Request) InShadowMode() bool { return r.Rules.Policy.Shadow && !r.AsksUsage() }
