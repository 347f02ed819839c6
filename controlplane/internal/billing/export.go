package billing

import (
	"bytes"
	"cmp"
	"context"
	"encoding/csv"
	"fmt"
	"math"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	"github.com/allotproxy/allot/controlplane/internal/paging"
)

// Export picks what to write, and as what.
type Export struct {
	// Format is "csv", which is also the default, or "jsonl".
	Format string
	// Empty fields keep all. UntilUS is exclusive.
	Account          string
	SinceUS, UntilUS int64
	PageToken        string
	// StretchColumns adds each line's stretch to a CSV file of statements.
	StretchColumns, PriceColumns bool
}

// sheet is one page of an export.
type sheet struct {
	bytes.Buffer
	// csv is nil for JSON Lines.
	csv *csv.Writer
	// last is where the page before ended, until rows move it on.
	last paging.Place
	rows int
}

// open checks an export, and starts its page.
func (b *Biller) open(ctx context.Context, e *Export, first paging.Place, headings []string) (*sheet, error) {
	e.UntilUS = cmp.Or(e.UntilUS, math.MaxInt64)
	s := &sheet{last: first}
	switch e.Format {
	case "jsonl":
	case "csv", "":
		if s.csv = csv.NewWriter(s); e.PageToken == "" {
			// Without a byte-order mark, Excel reads UTF-8 in the local code page.
			s.WriteString("\ufeff")
			s.row(headings...)
		}
	default:
		return nil, &ledger.Error{Code: ledger.Invalid, Message: fmt.Sprintf("the format is csv or jsonl, not %.40q", e.Format)}
	}
	if e.Account != "" {
		if _, err := b.deps.Ledger.Account(ctx, e.Account); err != nil {
			return nil, err
		}
	}
	return s, s.last.Parse(e.PageToken)
}

func (s *sheet) row(cells ...string) { _ = s.csv.Write(cells) } // A buffer cannot fail.

func (s *sheet) line(encoded []byte) {
	s.Write(encoded)
	s.WriteByte('\n')
}

// close gives the page, and a token for the next if this one is full.
func (s *sheet) close(full int) (data, next string) {
	if s.csv != nil {
		s.csv.Flush()
	}
	if s.rows == full {
		next = s.last.Token()
	}
	return s.String(), next
}

func timeText(at time.Time) string { return at.UTC().Format(time.RFC3339Nano) }
