package cli

import (
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
)

func TestAnAnchorOnAnotherUTCDay(t *testing.T) {
	const anchor = "2026-12-01T00:00:00+08:00"
	s, p := pricedShell(t)
	resetEvery := func(period string) {
		p.UsePolicy(strings.Replace(pricesPolicy(), "quota: 30d", "quota: "+period, 1))
	}
	note := func(verb, account, anchor string, flags ...string) string {
		_, stderr := s.notes(append([]string{"account", verb, account, "--plan", "free", "--anchor", anchor}, flags...)...)
		return stderr
	}
	planetest.Same(t, "the note without a monthly quota", note("create", "days", anchor), "")

	p.SetTime("2027-04-10 00:00")
	resetEvery("month")
	s.has(note("create", "acme", anchor), "30 November in UTC", "units", "resets at 2027-04-30T16:00:00Z (2027-05-01T00:00:00+08:00)", "day 1", "timezone")
	planetest.Same(t, "the note on the same day", note("create", "noon", "2026-12-01T12:00:00+08:00"), "")
	s.has(note("update", "noon", "2026-12-20T20:00:00-05:00", "--dry-run"), "21 December in UTC", "resets at 2027-04-21T01:00:00Z")
	s.has(note("update", "noon", "2026-12-20T20:00:00-05:00", "--json"), "resets at 2027-04-21T01:00:00Z")

	p.SetTime("2027-12-10 00:00")
	s.has(s.ok("usage", "acme"), "2027-12-30T16:00:00Z")
	resetEvery("month, timezone: Asia/Shanghai")
	s.has(s.ok("usage", "acme"), "2027-12-31T16:00:00Z")
	s.has(s.ok("policy"), "units quota month from anchor in Asia/Shanghai")
	planetest.Same(t, "the note with a zone", note("create", "local", anchor), "")

	resetEvery("year")
	s.has(s.ok("policy"), "units quota year from anchor")
	s.has(note("create", "yearly", anchor), "resets at 2028-11-30T16:00:00Z")
}
