package transfer

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/allotproxy/allot/shared/render"
)

const (
	// A key's randomness is unknown, so a short one shows nothing, and any other at most a quarter.
	minPrefixedKeyBytes = 32
	maxPrefixBytes      = 12

	// routeSeparator has a space because a route's name may have commas and semicolons, but no space after one.
	routeSeparator = "; "
)

// prefixOf gives as much of a key's start as may be stored in clear.
func prefixOf(secret string) string {
	if len(secret) < minPrefixedKeyBytes {
		return ""
	}
	return strings.ToValidUTF8(secret[:min(len(secret)/4, maxPrefixBytes)], "")
}

// withPrefix lets a clear key decide its own prefix, since only its length says how much is safe to show.
func withPrefix(values []value) []value {
	at := slices.IndexFunc(values, func(v value) bool { return v.column.field == fieldKey })
	if at < 0 {
		return values
	}
	prefix := prefixOf(values[at].text)
	if _, err := hashOfKey(values[at].text); err != nil || values[at].err != nil || hasControl(prefix) {
		prefix = "" // The key's own fault is enough.
	}
	values = slices.DeleteFunc(values, func(v value) bool { return v.column.field == fieldPrefix })
	if prefix != "" {
		values = append(values, value{column: column{field: fieldPrefix}, text: prefix})
	}
	return values
}

func plainPrefix(text string) (string, error) {
	if len(text) > maxPrefixBytes {
		return "", fmt.Errorf("has %d bytes, and the most is %d", len(text), maxPrefixBytes)
	}
	return text, nil
}

func plainKeyID(text string) (string, error) {
	id, ok := render.ParseKeyID(text)
	if !ok {
		return "", errors.New(`is not "key_" and 16 hex digits, as an export writes it: skip another system's ids with --ignore-column`)
	}
	return render.KeyID(id), nil
}

// plainRoutes refuses an empty name, since a key that is left with none may call every route.
func plainRoutes(text string) (string, error) {
	names := splitRoutes(text)
	for i, name := range names {
		if names[i] = trim(name); names[i] == "" {
			return "", errors.New("has a route without a name")
		}
	}
	return strings.Join(names, routeSeparator), nil
}

func splitRoutes(text string) []string {
	if text == "" {
		return nil
	}
	return strings.Split(text, routeSeparator)
}
