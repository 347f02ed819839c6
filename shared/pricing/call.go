package pricing

import (
	"errors"
	"slices"
	"strings"

	"github.com/allotproxy/allot/internal/hostname"
	"github.com/allotproxy/allot/internal/spelling"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/eval"
	"github.com/allotproxy/allot/shared/internal/field"
	"github.com/allotproxy/allot/shared/internal/jsonscan"
	"github.com/allotproxy/allot/shared/internal/query"
	"github.com/allotproxy/allot/shared/internal/route"
)

// Call is one request and its response. The zero value is ready for Book.Open,
// which must come first, and which starts it afresh while keeping its buffers.
type Call struct {
	book    *Book
	rule    *rule
	index   int
	chosen  route.Candidate
	query   string
	headers [][2]string

	matcher route.Matcher
	queries query.Reader
	machine eval.Machine
	// scanner is made when a body first needs it.
	scanner *jsonscan.Scanner
	// uploaded is negative until the body's size, or a part of it, has been seen.
	uploaded int64
	// running has the sums' totals so far. See documents.go.
	running []eval.Sum
	// free has a bit for each charge that is zero whatever the response says.
	free uint64
	// edited is the body with the route's field set. withholds is true if some events are then kept from the client.
	edited    []byte
	withholds bool
	// response is made when a response's body is first read.
	response *response
}

// Open matches a request to its route. target is the raw :path, query included.
// Header names are in lower case, and the strings must live as long as the
// request. After a fault the call's route is the default.
func (b *Book) Open(c *Call, method, target string, headers [][2]string) *Fault {
	c.book, c.headers, c.uploaded, c.free, c.edited, c.withholds = b, headers, -1, 0, nil, false
	if c.response != nil {
		c.response.abandon()
	}
	chosen, fault := c.match(method, target)
	if fault != nil {
		chosen.Route = route.None
	}
	c.index, c.chosen = b.index(chosen.Route), chosen
	c.rule = &b.rules[c.index]
	if len(c.rule.slots) > 0 {
		c.readRequest(chosen)
	}
	return fault
}

// Route is the route that the request takes.
func (c *Call) Route() *edgev1.Route { return c.rule.route }

// RouteIndex is the route's place in Policy.Routes, or their number for the default.
func (c *Call) RouteIndex() int { return c.index }

// Query gives a query parameter's first value, decoded, and how many different values were sent, up to eight.
func (c *Call) Query(name string) (value string, count int) { return c.queries.Values(c.query, name) }

// PathKey gives the API key in the path, if the route has one, and whether all backends read the same.
func (c *Call) PathKey() (key string, agreed bool) {
	if c.rule.keyParam == nil {
		return "", true
	}
	key, doubt := c.matcher.Segment(&c.book.table, c.chosen, c.rule.keyParam.Segment)
	return key, doubt == route.Agreed
}

// IsAmbiguous reports whether some backend may take the request for another route than Route.
func (c *Call) IsAmbiguous() bool { return len(c.matcher.Candidates) > 1 }

func (c *Call) match(method, target string) (route.Candidate, *Fault) {
	path, rawQuery, err := route.SplitTarget(target)
	if c.query = rawQuery; c.book.readsHost {
		var valid bool
		if c.matcher.Host, valid = hostname.Of(c.headers); !valid {
			return route.Candidate{}, invalidHost("the Host is not a plain host name or address")
		}
	}
	if err == nil {
		err = c.matcher.Match(&c.book.table, method, c.methodOverride(), path)
	}
	switch {
	case err == nil && len(c.matcher.Candidates) == 1:
		return c.matcher.Candidates[0], nil
	case err == nil:
		return c.book.choose(&c.matcher)
	case errors.Is(err, route.ErrMethod):
		return route.Candidate{}, invalidMethod(err.Error())
	case errors.Is(err, route.ErrTooLong):
		return route.Candidate{}, pathTooLong(err.Error())
	}
	return route.Candidate{}, invalidPath(err.Error())
}

var overrideHeaders = [...]string{"x-http-method-override", "x-http-method", "x-method-override"}

// OverridesMethod reports whether a header names another method to serve the request with.
func (c *Call) OverridesMethod() bool { return c.addHeaderOverrides("") != "" }

// methodOverride gives the method that some frameworks would serve the request
// with. Several that differ come as a list, which is no method.
func (c *Call) methodOverride() (override string) {
	if mayNameMethod(c.query) {
		override, _ = c.queries.Loose(c.query, "_method")
	}
	return c.addHeaderOverrides(override)
}

func (c *Call) addHeaderOverrides(override string) string {
	for i := range c.headers {
		name, value := c.headers[i][0], c.headers[i][1]
		if len(name) < len("x-http-method") || name[0] != 'x' {
			continue
		}
		for _, known := range overrideHeaders {
			switch {
			case !spelling.SameHeader(name, known) || value == "":
			case override == "" || strings.EqualFold(override, value):
				override = value
			default:
				return override + "," + value
			}
		}
	}
	return override
}

// mayNameMethod spares most queries from being parsed: it reports whether some
// name may start with anything but a letter.
func mayNameMethod(query string) bool {
	for rest := query; rest != ""; {
		if rest[0]|0x20-'a' >= 26 {
			return true
		}
		next := strings.IndexByte(rest, '&')
		if next < 0 {
			break
		}
		rest = rest[next+1:]
	}
	return strings.IndexByte(query, ';') >= 0
}

// readRequest gives every input its value, or the one that it has until a body or the response arrives.
func (c *Call) readRequest(chosen route.Candidate) {
	for len(c.machine.Values) < len(c.rule.slots) {
		c.machine.Values = append(c.machine.Values, field.Value{})
	}
	c.resetSums()
	for i := range c.rule.slots {
		s, value := &c.rule.slots[i], &c.machine.Values[i]
		value.Reset(field.Missing)
		switch s.place {
		case edgev1.Place_PLACE_QUERY:
			if text, found, problem := c.queries.Only(c.query, s.name, c.rule.queryNames); problem != "" {
				value.SetUnreadable(problem)
			} else if found {
				value.SetString(text)
			}
		case edgev1.Place_PLACE_HEADER:
			readHeader(value, c.headers, s.name)
		case edgev1.Place_PLACE_PATH:
			if text, doubt := c.matcher.Segment(&c.book.table, chosen, s.segment); doubt == route.Displaced {
				value.SetUnreadable("is not the same part of the path to every backend")
			} else {
				value.SetString(text)
				value.Doubtful = doubt == route.Shortened
			}
		case edgev1.Place_PLACE_REQUEST_DECODED_BYTES, edgev1.Place_PLACE_RESPONSE_BYTES, edgev1.Place_PLACE_RESPONSE_DECODED_BYTES:
			value.SetNumber(0)
		case edgev1.Place_PLACE_REQUEST_HOST:
			value.SetString(c.matcher.Host)
		case edgev1.Place_PLACE_RESPONSE_EVENTS:
			value.Reset(field.List)
		case edgev1.Place_PLACE_REQUEST_BYTES, edgev1.Place_PLACE_RESPONSE_STATUS, edgev1.Place_PLACE_RESPONSE_HEADER, edgev1.Place_PLACE_RESPONSE_BODY:
			value.Reset(field.Unreadable)
		default:
		}
	}
}

// Claims gives the claims of the JWT that the proxy has verified.
type Claims interface {
	Claim(metadata, claim string) (value string, ok bool)
}

// SetCaller says who is calling, before Quote. Without it, the caller's inputs are missing.
func (c *Call) SetCaller(account, plan string, labels [][2]string, claims Claims) {
	if !c.rule.readsCaller {
		return
	}
	for i := range c.rule.slots {
		switch s, value := &c.rule.slots[i], &c.machine.Values[i]; s.place {
		case edgev1.Place_PLACE_CALLER_ACCOUNT:
			value.SetString(account)
		case edgev1.Place_PLACE_CALLER_PLAN:
			value.SetString(plan)
		case edgev1.Place_PLACE_CALLER_LABEL:
			value.Reset(field.Missing)
			if at := slices.IndexFunc(labels, func(label [2]string) bool { return label[0] == s.name }); at >= 0 {
				value.SetString(labels[at][1])
			}
		case edgev1.Place_PLACE_CALLER_CLAIM:
			value.Reset(field.Missing)
			if claim, ok := claims.Claim(c.book.identity.GetJwtMetadata(), s.name); ok {
				value.SetString(claim)
			}
		default:
		}
	}
}

func readHeader(value *field.Value, headers [][2]string, name string) {
	value.Reset(field.Missing)
	for i := range headers {
		switch sent := headers[i][0]; {
		case !spelling.SameHeader(sent, name):
		case sent != name:
			value.SetUnreadable("is given in another spelling")
			return
		case value.IsPresent():
			value.SetUnreadable("is given more than once")
			return
		default:
			value.SetString(strings.Trim(headers[i][1], " \t"))
		}
	}
}
