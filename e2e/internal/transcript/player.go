package transcript

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/allotproxy/allot/e2e/internal/demoapi"
	"github.com/allotproxy/allot/e2e/internal/harness"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

var (
	variable   = regexp.MustCompile(`\$[A-Z]+`)
	assignment = regexp.MustCompile(`^([A-Z]+)=(.*)$`)
	itemList   = regexp.MustCompile(`\[(\d+) items?\]`)
	byteCount  = regexp.MustCompile(`^(\d+) bytes( chunked)?$`)
	headerLine = regexp.MustCompile(`^([A-Za-z-]+): (.*)$`)
)

// player plays one section.
type player struct {
	system    *harness.System
	tag       string
	variables map[string]string
}

func (p *player) play(t *testing.T, s *step) {
	t.Helper()
	defer func() {
		if t.Failed() {
			t.Logf("at %s: %s", s.place, s.line)
		}
	}()
	switch verb, rest, _ := strings.Cut(p.expand(t, s.line), " "); verb {
	case ">":
		p.request(t, s)
	case "$":
		p.command(t, rest)
	case "rpc":
		p.rpc(t, rest, s.expectations)
	case "clock":
		p.clock(t, rest)
	case "ledger":
		harness.Eventually(t, func() error { return p.ledger(t, strings.Fields(rest)) })
	case "upstream":
		harness.Must(t, p.upstream(rest))
	default:
		t.Fatalf("%q is not a step", verb)
	}
}

func (p *player) expand(t *testing.T, text string) string {
	t.Helper()
	text = itemList.ReplaceAllStringFunc(text, func(list string) string {
		count, _ := strconv.Atoi(itemList.FindStringSubmatch(list)[1])
		return "[" + strings.Join(slices.Repeat([]string{`{"lat": 52.5, "lon": 13.4}`}, count), ", ") + "]"
	})
	return variable.ReplaceAllStringFunc(text, func(name string) string {
		value, set := p.variables[name[1:]]
		if !set {
			t.Fatalf("%s is not set", name)
		}
		return value
	})
}

func (p *player) command(t *testing.T, line string) {
	t.Helper()
	name := ""
	if match := assignment.FindStringSubmatch(line); match != nil {
		name, line = match[1], match[2]
	}
	if args, runs := strings.CutPrefix(line, "allot "); runs {
		line = p.system.Plane.Allot(t, strings.Fields(args)...)
		p.system.Plane.AwaitPush(t)
	} else if name == "" {
		t.Fatal("the only command is allot")
	}
	p.variables[name] = line
}

func (p *player) rpc(t *testing.T, line string, expectations []string) {
	t.Helper()
	method, body, _ := strings.Cut(line, " ")
	admin := harness.Client{URL: p.system.Plane.URL(), HTTP: http.DefaultClient}
	response := admin.Want(t, http.StatusOK, "POST /allot.admin.v1.AdminService/"+method, body,
		"Content-Type: application/json", "Authorization: Bearer "+harness.AdminToken)
	harness.Must(t, p.check(t, response, expectations))
	p.system.Plane.AwaitPush(t)
}

func (p *player) clock(t *testing.T, setting string) {
	t.Helper()
	clock := p.system.Plane.Clock
	switch {
	case setting == "stop":
		clock.Stop()
	case setting == "run":
		clock.Run()
	case strings.HasPrefix(setting, "+"):
		by, err := time.ParseDuration(setting)
		harness.Must(t, err)
		clock.Set(clock.Now().Add(by))
	default:
		to, err := time.Parse(time.RFC3339, setting)
		harness.Must(t, err)
		clock.Set(to)
	}
	p.system.Plane.AwaitPush(t)
}

func (p *player) request(t *testing.T, s *step) {
	t.Helper()
	if len(s.expectations) == 0 {
		t.Fatal("a request needs something to be expected of it")
	}
	match := requestLine.FindStringSubmatch(s.line)
	times, _ := strconv.Atoi(cmp.Or(match[1], "1"))
	client := p.system.Proxy.Client(harness.Account{ID: p.tag, Key: p.variables["KEY"]})
	send := func() error {
		body, headers := p.content(t, s.parts)
		response, err := client.Try(t.Context(), p.expand(t, match[3]), body, headers...)
		harness.Must(t, err)
		return p.check(t, response, s.expectations)
	}
	if match[2] == "soon" {
		harness.Eventually(t, send)
		return
	}
	for i := range times {
		if err := send(); err != nil {
			t.Fatalf("request %d of %d: %v", i+1, times, err)
		}
	}
}

func (p *player) content(t *testing.T, parts []string) (body io.Reader, headers []string) {
	t.Helper()
	for _, part := range parts {
		part = p.expand(t, part)
		if count := byteCount.FindStringSubmatch(part); count != nil {
			size, _ := strconv.Atoi(count[1])
			body = bytes.NewReader(make([]byte, size))
			if count[2] != "" {
				body = io.MultiReader(body) // This hides the length.
			}
		} else if headerLine.MatchString(part) {
			headers = append(headers, part)
		} else {
			body, headers = strings.NewReader(part), append(headers, "Content-Type: application/json")
		}
	}
	return body, headers
}

func (p *player) check(t *testing.T, response harness.Response, expectations []string) error {
	t.Helper()
	found := captures{}
	for _, expectation := range expectations {
		expectation = p.expand(t, expectation)
		if !found.meets(response, expectation) {
			var head strings.Builder
			_ = response.Header.Write(&head) // A Builder cannot fail.
			return fmt.Errorf("want %s\n got %d\n%s\n%s", expectation, response.Status, &head, response.Body)
		}
	}
	maps.Copy(p.variables, found)
	return nil
}

// ledger takes an account, a limit, and field=pattern pairs.
func (p *player) ledger(t *testing.T, words []string) error {
	t.Helper()
	usage, err := p.system.Plane.Admin.GetUsage(t.Context(), &adminv1.GetUsageRequest{Account: words[0]})
	harness.Must(t, err)
	var seen []string
	for _, counter := range usage.Limits {
		if counter.Name != words[1] {
			continue
		}
		text, err := protojson.MarshalOptions{UseProtoNames: true, EmitDefaultValues: true}.Marshal(counter)
		harness.Must(t, err)
		differs := func(pair string) bool {
			name, pattern, _ := strings.Cut(pair, "=")
			value := gjson.GetBytes(text, name)
			return !value.Exists() || !(captures{}).text(pattern, value.String())
		}
		if !slices.ContainsFunc(words[2:], differs) {
			return nil
		}
		seen = append(seen, string(text))
	}
	return fmt.Errorf("the ledger has %v", seen)
}

func (p *player) upstream(claim string) error {
	served := slices.DeleteFunc(p.system.API.Received(p.tag), func(request demoapi.Request) bool { return !request.Whole })
	if count, counts := strings.CutPrefix(claim, "served "); counts {
		return harness.Equal("the number served", strconv.Itoa(len(served)), count)
	}
	claim, saw := strings.CutPrefix(claim, "saw ")
	if !saw || len(served) == 0 {
		return errors.New("this says nothing of a request that the upstream served")
	}
	last := served[len(served)-1]
	if count := byteCount.FindStringSubmatch(claim); count != nil {
		return harness.Equal("the body's size", strconv.FormatInt(last.BodyBytes, 10), count[1])
	}
	if !(captures{}).header(last.Header, claim) {
		return fmt.Errorf("the upstream saw %v", last.Header)
	}
	return nil
}
