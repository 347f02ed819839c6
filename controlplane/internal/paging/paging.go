// Package paging marks places in lists whose order takes several columns.
package paging

import (
	"encoding/base64"
	"encoding/json"
	"strings"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
)

// Size is the ledger's page size for the number in a request.
func Size(wanted int32) int { return ledger.PageSize(int(wanted)) }

// Place is the sort key of the last entry of a page.
type Place struct {
	Text    string   `json:"t"`
	Numbers [5]int64 `json:"n"`
	// Columns are those that an export's first page chose, where they can vary.
	Columns []string `json:"c,omitempty"`
}

// Token gives the place as a page token.
func (p *Place) Token() string {
	encoded, _ := json.Marshal(p) // Strings and numbers cannot fail.
	return base64.RawURLEncoding.EncodeToString(encoded)
}

// Parse moves to a token's place. An empty token leaves it where it is.
func (p *Place) Parse(token string) error {
	if token == "" {
		return nil
	}
	encoded, err := base64.RawURLEncoding.DecodeString(token)
	// PostgreSQL takes no NUL in text.
	if err != nil || json.Unmarshal(encoded, p) != nil || strings.Contains(p.Text, "\x00") {
		return &ledger.Error{Code: ledger.Invalid, Message: "the page token is not one that this call gave"}
	}
	return nil
}
