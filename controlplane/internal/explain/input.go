package explain

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/spell"
	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

func findPlan(policy *edgev1.Policy, name string) (*edgev1.Plan, error) {
	var names []string
	for _, plan := range policy.GetPlans() {
		if plan.Name == name || name == "" {
			return plan, nil
		}
		names = append(names, plan.Name)
	}
	return nil, fmt.Errorf("the policy has no plan %q%s", name, cmp.Or(spell.Suggest(name, names), "; it has "+strings.Join(names, ", ")))
}

var endings = map[string]admission.Outcome{
	admission.ClientLeft.String(): admission.ClientLeft, admission.UpstreamFailed.String(): admission.UpstreamFailed,
}

// complete fills in what a client and an upstream would send unasked.
func complete(in Input) (Input, error) {
	in.Method, in.Status = strings.ToUpper(cmp.Or(in.Method, http.MethodGet)), cmp.Or(in.Status, http.StatusOK)
	if in.Now.IsZero() {
		in.Now = time.Now()
	}
	host := "localhost"
	if _, address, isURL := strings.Cut(in.Target, "://"); isURL && !strings.HasPrefix(in.Target, "/") {
		host, in.Target, _ = strings.Cut(address, "/")
		in.Target = "/" + in.Target
	}
	switch {
	case !strings.HasPrefix(in.Target, "/"):
		return in, fmt.Errorf("%q is not a path such as /v1/items, or a URL", in.Target)
	case in.Status < 100 || in.Status > 599:
		return in, fmt.Errorf("%d is not an HTTP status", in.Status)
	case endings[in.Ending] == 0 && in.Ending != "" && in.Ending != admission.Completed.String():
		return in, fmt.Errorf("a call's ending is completed, client_left or upstream_failed, not %q", in.Ending)
	case in.NoResponse && endings[in.Ending] == admission.UpstreamFailed:
		return in, errors.New("when the upstream fails without a response, Envoy answers for it: give the status 503 or 504 instead")
	case in.NoResponse && (in.Status != http.StatusOK || len(in.ResponseHeaders)+len(in.ResponseBody) > 0):
		return in, errors.New("a call without a response has no status, response headers or response body")
	case in.NoResponse:
		in.Ending = admission.ClientLeft.String()
	}
	in.Headers, in.ResponseHeaders = lowerCase(in.Headers), lowerCase(in.ResponseHeaders)
	// Envoy gives a filter the request line as headers, and Host as :authority.
	line := [][2]string{{":method", in.Method}, {":path", in.Target}, {":authority", cmp.Or(header(in.Headers, "host"), host)}}
	in.Headers = slices.Concat(line, slices.DeleteFunc(in.Headers, func(pair [2]string) bool { return pair[0] == "host" }))
	if len(in.Body) > 0 && header(in.Headers, "content-length") == "" {
		in.Headers = append(in.Headers, [2]string{"content-length", strconv.Itoa(len(in.Body))})
	}
	if usual := in.usualResponseType(); usual != "" && header(in.ResponseHeaders, "content-type") == "" {
		in.ResponseHeaders = append(in.ResponseHeaders, [2]string{"content-type", usual})
	}
	return in, nil
}

func (in *Input) usualResponseType() string {
	switch asked := header(in.Headers, "content-type"); {
	case strings.HasPrefix(asked, "application/grpc"):
		return asked
	case bytes.HasPrefix(in.ResponseBody, []byte("data:")) || bytes.Contains(in.ResponseBody, []byte("\ndata:")):
		return "text/event-stream"
	}
	return ""
}

// endsWithHeaders reports whether a proxy would know from the response's headers that nothing follows them.
func (in *Input) endsWithHeaders() bool {
	if len(in.ResponseBody) > 0 || endings[in.Ending] != admission.Completed {
		return false
	}
	return in.Method == http.MethodHead || in.Status == http.StatusNoContent || in.Status == http.StatusNotModified ||
		header(in.ResponseHeaders, "content-length") == "0" || header(in.ResponseHeaders, "grpc-status") != ""
}

func lowerCase(headers [][2]string) [][2]string {
	lowered := make([][2]string, len(headers))
	for i, pair := range headers {
		lowered[i] = [2]string{strings.ToLower(strings.TrimSpace(pair[0])), strings.TrimSpace(pair[1])}
	}
	return lowered
}

func header(headers [][2]string, name string) string {
	for _, pair := range headers {
		if pair[0] == name {
			return pair[1]
		}
	}
	return ""
}
