package policy

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/spell"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

var (
	numberForm = regexp.MustCompile(`^\+?(\d+(?:_\d+)*|[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d{0,2}(?:[ '’\x{a0}\x{202f}\x{2009}]\d{3})+|)(?:\.(\d*))?(?:[eE]([+-]?\d{1,2}))?$`)
	// numeric is text that can only be meant as a number, well spelt or not.
	numeric   = regexp.MustCompile(`^[+-]?[\d.][\d.,_ '’\x{a0}\x{202f}\x{2009}]*(?:[eE][+-]?\d+)?$`)
	nonDigits = regexp.MustCompile(`\D`)
)

// ParseMax reads a limit's maximum: a number such as 10000, 10_000, 10,000 or
// 0.5, or "unlimited". It refuses a number that could be read in two ways.
func ParseMax(text string) (amount.Amount, error) {
	text = strings.TrimSpace(text)
	if strings.EqualFold(text, "unlimited") {
		return terms.Unlimited, nil
	}
	if !numeric.MatchString(text) || strings.HasPrefix(text, "-") {
		return 0, fmt.Errorf(`%q is not a maximum; write a number in digits, 0 to refuse every call that uses the limit, or unlimited`, text)
	}
	return parseNumber(text)
}

// ParseSigned reads a number that is spelt as in a policy, but may be negative.
func ParseSigned(text string) (amount.Amount, error) {
	text = strings.TrimSpace(text)
	digits, negative := strings.CutPrefix(text, "-")
	if !negative || !numeric.MatchString(text) {
		return parseNumber(text)
	}
	figure, err := parseNumber(digits)
	if err != nil {
		return 0, fmt.Errorf("after the minus sign, %w", err)
	}
	return -figure, nil
}

// parseNumber reads an amount that is not negative.
func parseNumber(text string) (amount.Amount, error) {
	match := numberForm.FindStringSubmatch(text)
	switch {
	case match != nil && match[1]+match[2] != "":
	case !numeric.MatchString(text):
		return 0, fmt.Errorf("%q is not a number", text)
	case strings.HasPrefix(text, "-"):
		return 0, fmt.Errorf("%q is negative", text)
	default:
		return 0, fmt.Errorf("%q is ambiguous; write thousands as 10_000 or 10,000, and decimals as 1.5", text)
	}
	whole, fraction := nonDigits.ReplaceAllString(match[1], ""), match[2]
	if len(whole) > 1 && whole[0] == '0' {
		return 0, fmt.Errorf("%q is ambiguous, since a leading zero can mean octal; leave it out", text)
	}
	if advice := spell.AmbiguousPoint(text); advice != "" {
		return 0, errors.New(advice)
	}
	exponent, _ := strconv.Atoi(match[3]) // An exponent that was left out is zero.
	figure, err := amount.Parse(movePoint(whole, fraction, exponent))
	if err != nil {
		return 0, fmt.Errorf("%q: %w", text, err)
	}
	return figure, nil
}

// movePoint multiplies a decimal by a power of ten.
func movePoint(whole, fraction string, exponent int) string {
	zeros := strings.Repeat("0", max(exponent, -exponent))
	digits, point := zeros+whole+fraction+zeros, len(zeros)+len(whole)+exponent
	return digits[:point] + "." + digits[point:]
}
