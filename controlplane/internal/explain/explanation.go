package explain

import "time"

// Input is a request, and what the upstream would answer to it.
type Input struct {
	// Method defaults to GET. Target is a path with its query, or a whole URL.
	Method, Target string
	// Headers need no credential: the caller is taken to be known.
	Headers [][2]string
	Body    []byte
	// Plan defaults to the policy's first.
	Plan string
	// Labels are those of the caller's key.
	Labels map[string]string
	// Claims are those of the caller's JWT.
	Claims Claims
	// Stranger has no credential. It matters only where that is optional.
	Stranger bool

	// Status defaults to 200.
	Status          int
	ResponseHeaders [][2]string
	// ResponseBody is as much as the client got.
	ResponseBody []byte
	// Ending is completed, client_left or upstream_failed. It defaults to the first.
	Ending string
	// NoResponse is true if the client left before the response began.
	NoResponse bool

	// Now defaults to the present. It is also the account's anchor.
	Now time.Time
}

// Claims implements pricing.Claims.
type Claims map[string]string

// Claim gives one of them.
func (c Claims) Claim(_, name string) (value string, ok bool) {
	value, ok = c[name]
	return value, ok
}

// Explanation is what becomes of a request from an account that has used
// nothing. Amounts are decimal strings.
type Explanation struct {
	Route string `json:"route"`
	// Access is authenticated, public, optional, denied or usage.
	Access string `json:"access"`
	Plan   string `json:"plan"`
	// Requirements end with the first that fails.
	Requirements []Requirement `json:"requirements"`
	Charges      []Charge      `json:"charges"`
	Releases     []Release     `json:"releases"`
	// Dimensions are what the usage is filed under.
	Dimensions []Pair `json:"dimensions,omitempty"`
	// UpstreamBody is set if the route changes the body.
	UpstreamBody string  `json:"upstream_body,omitempty"`
	Outcome      Outcome `json:"outcome"`
	// Note gives the reason for an unusual outcome.
	Note     string   `json:"note,omitempty"`
	Response Response `json:"response"`
}

// Outcome is what a proxy does with a request.
type Outcome string

// The outcomes. Answered is the usage endpoint.
const (
	Forwarded Outcome = "forwarded"
	Refused   Outcome = "refused"
	Answered  Outcome = "answered"
)

// Requirement is one of the route's shape caps.
type Requirement struct {
	Code      string `json:"code"`
	Condition Step   `json:"condition"`
}

// Step is an expression, worked out.
type Step struct {
	Expression string `json:"expression"`
	Inputs     []Pair `json:"inputs"`
	// Value is empty when an input could not be read.
	Value string `json:"value"`
}

// Pair is a header, or an input of an expression.
type Pair struct {
	Name  string `json:"name"`
	Value string `json:"value"`
}

// Charge is what the request does to one limit.
type Charge struct {
	Limit string `json:"limit"`
	// Terms says in words what the plan gives of the limit.
	Terms string `json:"terms"`
	// Value is whose counter it is, if the limit counts by value.
	Value *Step `json:"value,omitempty"`
	// Max and Remaining may be "unlimited".
	Max       string `json:"max"`
	Remaining string `json:"remaining"`
	// Admission is the cost that is taken before the request is forwarded.
	Admission *Step `json:"admission,omitempty"`
	// Settlement replaces it once the response is in.
	Settlement *Step `json:"settlement,omitempty"`
	// Estimate replaces that in turn, if the response does not give the cost or the call has a price for its ending.
	Estimate *Step `json:"estimate,omitempty"`
	// Charged is what the limit is charged in the end.
	Charged string   `json:"charged"`
	Holds   []string `json:"holds,omitempty"`
	// Note gives the reason for anything unusual.
	Note string `json:"note,omitempty"`
}

// Release is the holds of one gauge that the request gives back.
type Release struct {
	Limit string   `json:"limit"`
	Holds []string `json:"holds"`
}

// Response is what the caller gets. For a forwarded request it has the
// upstream's status and only the headers that Allot adds.
type Response struct {
	// Status is zero if the client left before the response began.
	Status  int    `json:"status"`
	Headers []Pair `json:"headers"`
	// RemovedHeaders carry cost, and are taken off the upstream's response.
	RemovedHeaders []string `json:"removed_headers,omitempty"`
	Body           string   `json:"body,omitempty"`
}
