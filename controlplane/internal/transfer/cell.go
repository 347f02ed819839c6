package transfer

import (
	"errors"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

var (
	// scientific is how a spreadsheet saves a long run of digits, once it has dropped most of them.
	scientific = regexp.MustCompile(`^\d(?:[.,](\d+))?[eE]\+(\d+)$`)
	// fragile is text that a spreadsheet would take for a number, and change.
	fragile = regexp.MustCompile(`^(0\d+|\d{12,}|[\d.,]+[eE][+-]?\d+|\d*[.,][\d.,]+)$`)
	// figures is a number or a date in digits, which a person may protect although TextCell does not.
	figures = regexp.MustCompile(`^\d[\d\p{Zs}.,:/'’_-]*$`)
	// formulaError is what a failed lookup leaves in a cell.
	formulaError = regexp.MustCompile(`^#(N/A|(REF|VALUE|NUM|NULL|DIV/0|SPILL)!|NAME\?|#+)$`)
)

// TextCell makes text safe as a CSV cell. What a spreadsheet would run as a formula or rewrite
// as a number gets a leading apostrophe, which Read removes.
func TextCell(text string) string {
	if text == "" {
		return ""
	}
	if strings.ContainsRune("=+-@'#", rune(text[0])) || text != trim(text) || fragile.MatchString(text) || isNull(text) {
		return "'" + text
	}
	return text
}

// cellValue undoes what TextCell and spreadsheets do to a cell.
func cellValue(cell string, of field) (string, error) {
	// In a name, a label or metadata, any other apostrophe is part of the text, as in 't Hoekje.
	literal, ok := strings.CutPrefix(strings.TrimLeftFunc(cell, isPadding), "'")
	if ok && (of != fieldName && of != fieldLabel && of != fieldMetadata || TextCell(literal) != literal || figures.MatchString(literal)) {
		return literal, nil
	}
	cell = trim(cell)
	if quoted, ok := strings.CutPrefix(cell, `="`); ok && strings.HasSuffix(quoted, `"`) {
		return strings.TrimSuffix(quoted, `"`), nil
	}
	switch {
	case formulaError.MatchString(cell):
		return "", errors.New("is a spreadsheet's error, not a value")
	case strings.HasPrefix(cell, "="):
		return "", errors.New("is a formula: save its value, or put ' before it if it is text")
	case lostDigits(cell, of):
		return "", errors.New("has lost digits to scientific notation: format the column as text and fill it again")
	case isNull(cell) && of != fieldPlan:
		return "", nil
	}
	return cell, nil
}

// lostDigits trusts scientific notation for a maximum, which is a round number, and for usage
// that is spelt out down to its units.
func lostDigits(cell string, of field) bool {
	parts := scientific.FindStringSubmatch(cell)
	switch {
	case parts == nil, of == fieldMax, of == fieldKeyMax:
		return false
	case of == fieldUsed, of == fieldKeyUsed:
		exponent, _ := strconv.Atoi(parts[2]) // One that is too long comes back as the largest.
		return len(parts[1]) < exponent
	}
	return true
}

// isNull knows how database dumps write an absent value.
func isNull(cell string) bool {
	switch cell {
	case "NULL", "null", `\N`, "N/A", "n/a":
		return true
	}
	return false
}

func trim(cell string) string { return strings.TrimFunc(cell, isPadding) }

// isPadding includes the invisible characters that come along with pasted text.
func isPadding(r rune) bool { return unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff' }

// quote shows a value in a message, cut to a readable length.
func quote(value string) string {
	const most = 60
	if len(value) > most {
		value = strings.ToValidUTF8(value[:most], "") + "…"
	}
	return strconv.Quote(value)
}
