package transfer

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/allotproxy/allot/controlplane/internal/policy"
	"github.com/allotproxy/allot/controlplane/internal/spell"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/terms"
)

const (
	// minKeyBytes keeps a placeholder such as "none" or "TBD" from becoming a working key.
	minKeyBytes = 8
	maxKeyBytes = 512
)

var (
	// eitherMark is a number such as 1.234, which is a thousand times larger in half the world.
	eitherMark = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
	// roundThousands is 10.000 or 1.500, whose last zero would be pointless in a decimal.
	roundThousands = regexp.MustCompile(`\.\d\d0$`)
	// commaNumber can be read with a decimal comma, and pointNumber with a decimal point.
	commaNumber = regexp.MustCompile(`^(\d+|[1-9]\d{0,2}([. \x{a0}\x{202f}]\d{3})+)(,\d+)?$`)
	pointNumber = regexp.MustCompile(`^(\d+|[1-9]\d{0,2}([, \x{a0}\x{202f}'’]\d{3})+)(\.\d+)?$`)
	// numericDate has its day and month in an order that it does not state.
	numericDate = regexp.MustCompile(`^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4})\b(.*)$`)
)

// plain gives a value in the one spelling that the admin API takes. Its errors complete a
// sentence that starts with the column and the value.
func (r *reader) plain(v value) (given setting, err error) {
	if v.err != nil {
		return given, v.err
	}
	if hasControl(v.text) {
		return given, errors.New("has a line break or another control character")
	}
	given.column = v.column
	switch v.column.field {
	case fieldPlan:
		given.plain, err = r.plan(v.text)
	case fieldAnchor, fieldRenewed, fieldAsOf, fieldExpires:
		given.plain, err = r.time(v.text)
	case fieldStatus:
		given.column.field = fieldSuspend
		given.plain, err = isSuspended(v.text)
	case fieldSuspend, fieldInternal, fieldRevoked:
		given.plain, err = isTrue(v.text)
	case fieldMax, fieldKeyMax:
		// The control plane reads a price that has its currency.
		if given.plain = v.text; !strings.HasSuffix(v.column.name, priceSuffix) || !strings.Contains(v.text, " ") {
			given.plain, err = r.number(v, true)
		}
	case fieldUsed, fieldKeyUsed:
		given.plain, err = r.number(v, false)
	case fieldKey:
		given.column.field = fieldHash
		given.plain, err = hashOfKey(v.text)
	case fieldHash:
		given.plain, err = hexHash(v.text)
	case fieldKeyID:
		given.plain, err = plainKeyID(v.text)
	case fieldPrefix:
		given.plain, err = plainPrefix(v.text)
	case fieldRoutes:
		given.plain, err = plainRoutes(v.text)
	default:
		given.plain = v.text
	}
	return given, err
}

func hasControl(text string) bool { return strings.ContainsFunc(text, unicode.IsControl) }

func (r *reader) plan(text string) (string, error) {
	name, ok := match(text, r.Plans)
	if !ok {
		return "", fmt.Errorf("is not in the policy%s", spell.Suggest(text, r.Plans))
	}
	return name, nil
}

func (r *reader) time(text string) (string, error) {
	// The usual spellings need none of the patterns that the others are tried against.
	layout := time.RFC3339
	if len(text) == len(time.DateOnly) {
		layout = time.DateOnly
	}
	if at, err := time.Parse(layout, text); err == nil && at.Unix() >= 0 && at.Year() < 2199 {
		return at.UTC().Truncate(time.Microsecond).Format(time.RFC3339Nano), nil
	}
	numeric := numericDate.FindStringSubmatch(text)
	if numeric != nil && r.DateOrder != "" {
		day, month := numeric[1], numeric[2]
		if r.DateOrder == "mdy" {
			day, month = month, day
		}
		text = fmt.Sprintf("%s-%02s-%02s%s", numeric[3], month, day, numeric[4])
	}
	at, err := policy.ParseTime(text)
	switch {
	case err != nil && numeric != nil && r.DateOrder == "":
		return "", fmt.Errorf("%w, or pass --date-order dmy or mdy", predicate(err, text))
	case err != nil:
		return "", predicate(err, text)
	}
	return at.UTC().Format(time.RFC3339Nano), nil
}

func (r *reader) number(v value, mayBeUnlimited bool) (string, error) {
	text := v.text
	comma, point := commaNumber.MatchString(text), pointNumber.MatchString(text)
	switch {
	case v.jsonNumber:
	case r.Decimal == "" && eitherMark.MatchString(text) && (!r.pointIsDecimal || roundThousands.MatchString(text)):
		return "", errors.New("could have a decimal mark or a thousands separator: pass --decimal point or comma")
	case r.Decimal == "comma" && point && !comma, r.Decimal == "point" && comma && !point:
		return "", fmt.Errorf("does not agree with --decimal %s", r.Decimal)
	case comma && (!point || r.Decimal == "comma"):
		text = digitsOf(text, ',')
	case point:
		text = digitsOf(text, '.')
	}
	// The marks are settled by now, so 1.500 is no longer in doubt.
	if number, err := amount.Parse(text); err == nil && number >= 0 {
		return number.String(), nil
	}
	number, err := policy.ParseMax(text)
	switch {
	case err != nil && !mayBeUnlimited:
		return "", errors.New("must be a number from 0 to 9 trillion, with at most six decimal places")
	case err != nil:
		return "", predicate(err, text)
	case number != terms.Unlimited:
		return number.String(), nil
	case mayBeUnlimited:
		return "unlimited", nil
	}
	return "", errors.New("must be a number")
}

// predicate drops the value with which the policy package starts its errors.
func predicate(err error, text string) error {
	return errors.New(strings.TrimLeft(strings.TrimPrefix(err.Error(), strconv.Quote(text)), ": "))
}

// digitsOf drops thousands separators, and turns the decimal mark into a point.
func digitsOf(text string, mark rune) string {
	return strings.Map(func(c rune) rune {
		switch {
		case c == mark:
			return '.'
		case unicode.IsDigit(c):
			return c
		}
		return -1
	}, text)
}

func isSuspended(status string) (string, error) {
	switch strings.ToLower(status) {
	case "active":
		return "false", nil
	case "suspended":
		return "true", nil
	}
	return "", errors.New("must be active or suspended")
}

func isTrue(text string) (string, error) {
	switch text = strings.ToLower(text); text {
	case "yes", "y":
		return "true", nil
	case "no", "n":
		return "false", nil
	}
	on, err := strconv.ParseBool(text)
	if err != nil {
		return "", errors.New("must be true or false")
	}
	return strconv.FormatBool(on), nil
}

func hashOfKey(secret string) (string, error) {
	switch {
	case len(secret) < minKeyBytes || len(secret) > maxKeyBytes:
		return "", fmt.Errorf("has %d bytes, and a key has %d to %d", len(secret), minKeyBytes, maxKeyBytes)
	case strings.ContainsAny(secret, ",;") || strings.ContainsFunc(secret, isPadding):
		return "", errors.New("contains a space, comma or semicolon: give each key a row of its own, or give its hash as key_sha256")
	}
	return HashKey(secret), nil
}

func hexHash(text string) (string, error) {
	digits := strings.ToLower(text)
	for _, prefix := range []string{"sha256:", "0x", `\x`} {
		digits = strings.TrimPrefix(digits, prefix)
	}
	hash, err := hex.DecodeString(digits)
	if err != nil {
		hash, err = base64.StdEncoding.DecodeString(text)
	}
	if err != nil || len(hash) != sha256.Size {
		return "", errors.New("is not a SHA-256 hash (64 hex digits, or base64): a clear key belongs in the key column")
	}
	return hex.EncodeToString(hash), nil
}
