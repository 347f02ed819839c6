package route

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/allotproxy/allot/internal/spelling"
)

// None stands for the default rule, where no route matches.
const None = -1

// Table is a tree of routes, numbered in the order they were added. The zero value is empty.
type Table struct {
	root branch
	// hosts has a tree for each host that has routes of its own.
	hosts    map[string]*branch
	patterns []Pattern
}

type branch struct {
	// literals are sorted by hash.
	literals []literalBranch
	// verbs is a branch whose literals are the verbs that can follow a parameter.
	verbs, param *branch
	// The routes that end here, and those that go on with `**`.
	closed, open methods
}

type literalBranch struct {
	hash uint32
	name string
	next *branch
}

// methods maps a method, or "" for any, to a route.
type methods []methodRoute

type methodRoute struct {
	method string
	route  int
}

// Add adds a route for some methods, or for any when there are none, and likewise for a host.
// Where one that was added before matches the same requests, it returns that one too.
func (t *Table) Add(host string, pattern Pattern, forMethods []string) (rival int, err error) {
	at := &t.root
	if host != "" {
		if t.hosts == nil {
			t.hosts = map[string]*branch{}
		}
		t.hosts[host] = cmp.Or(t.hosts[host], new(branch))
		at = t.hosts[host]
	}
	for i, literal := range pattern.literals {
		if verb := pattern.verbs[i]; verb != "" {
			at.verbs = cmp.Or(at.verbs, new(branch))
			at, literal = at.verbs, verb
		}
		at = at.grow(literal)
	}
	set := &at.closed
	if pattern.open {
		set = &at.open
	}
	if len(forMethods) == 0 {
		forMethods = []string{""}
	} else if i := slices.IndexFunc(forMethods, isNotMethod); i >= 0 {
		return None, errors.New(`"` + forMethods[i] + `" is not a method in upper case`)
	}
	index := len(t.patterns)
	t.patterns = append(t.patterns, pattern)
	for _, method := range forMethods {
		if rival := set.exactly(method); rival != None && rival != index {
			return rival, errors.New("it matches the same requests as another route")
		}
		*set = append(*set, methodRoute{method, index})
	}
	return None, nil
}

func (b *branch) grow(literal string) *branch {
	if literal == "" {
		if b.param == nil {
			b.param = new(branch)
		}
		return b.param
	}
	next := b.literal(literal)
	if next == nil {
		next = new(branch)
		hash := foldedHash(literal)
		b.literals = slices.Insert(b.literals, b.firstWith(hash), literalBranch{hash, literal, next})
	}
	return next
}

func (m methods) exactly(method string) int {
	for _, entry := range m {
		if entry.method == method {
			return entry.route
		}
	}
	return None
}

// search is one walk of the tree. It visits a branch at most once.
type search struct {
	table *Table
	// ofHost is nil unless the request's host has routes of its own.
	ofHost   *branch
	method   string
	segments []string
	keepCase bool
}

// find tries the host's own routes first.
func (s *search) find() int {
	if s.ofHost != nil {
		if found := s.from(s.ofHost, 0); found != None {
			return found
		}
	}
	return s.from(&s.table.root, 0)
}

// from tries a literal, a parameter with a verb, a parameter, and then `**`, so the most specific route wins.
func (s *search) from(at *branch, depth int) int {
	found := None
	if depth == len(s.segments) {
		found = s.pick(at.closed)
	} else {
		if next := at.literal(s.segments[depth]); next != nil {
			found = s.from(next, depth+1)
		}
		if found == None && at.verbs != nil {
			_, verb := cutVerb(s.segments[depth])
			if next := at.verbs.literal(verb); next != nil {
				found = s.from(next, depth+1)
			}
		}
		if found == None && at.param != nil {
			found = s.from(at.param, depth+1)
		}
	}
	if found == None {
		found = s.pick(at.open)
	}
	return found
}

func (b *branch) literal(segment string) *branch {
	if len(b.literals) == 0 {
		return nil
	}
	hash := foldedHash(segment)
	for i := b.firstWith(hash); i < len(b.literals) && b.literals[i].hash == hash; i++ {
		if spelling.EqualFold(segment, b.literals[i].name) {
			return b.literals[i].next
		}
	}
	return nil
}

// firstWith is a binary search written out: in Wasm, a comparison through a function costs several times more.
func (b *branch) firstWith(hash uint32) int {
	low, high := 0, len(b.literals)
	for low < high {
		if middle := int(uint(low+high) / 2); b.literals[middle].hash < hash {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low
}

// foldedHash is the same for segments that differ only in case.
func foldedHash(segment string) (hash uint32) {
	for _, r := range segment {
		if r >= utf8.RuneSelf {
			r = spelling.Fold(r)
		}
		hash = hash*31 + uint32(r|0x20)
	}
	return hash
}

func (s *search) pick(set methods) int {
	if len(set) == 0 {
		return None
	}
	found := s.routeFor(set, s.method)
	if found == None && s.method == "HEAD" {
		found = s.routeFor(set, "GET")
	}
	if found == None {
		found = s.routeFor(set, "")
	}
	return found
}

func (s *search) routeFor(set methods, method string) int {
	found := set.exactly(method)
	if found != None && s.keepCase && !s.table.patterns[found].spelt(s.segments) {
		return None
	}
	return found
}

func isNotMethod(method string) bool {
	for i := range len(method) {
		if b := method[i]; b-'A' >= 26 && (b-'0' > 9 && b != '-' && b != '_' || i == 0) {
			return true
		}
	}
	return method == ""
}

// upperMethod gives "" for what is no method in any case.
func upperMethod(method string) string {
	if isNotMethod(method) {
		ascii := !strings.ContainsFunc(method, func(r rune) bool { return r >= utf8.RuneSelf })
		if method = strings.ToUpper(method); !ascii || isNotMethod(method) {
			return ""
		}
	}
	return method
}
