package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/policy"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// table is rows of cells. A first row of capitals is its heading.
type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

// withoutUnused drops those of the named columns that hold nothing but blanks and zeros.
func (t table) withoutUnused(headings ...string) table {
	for _, heading := range headings {
		at := slices.Index(t[0], heading)
		if !slices.ContainsFunc(t[1:], func(row []string) bool { return row[at] != "" && row[at] != "0" }) {
			t = t.without(heading)
		}
	}
	return t
}

func (t table) without(heading string) table {
	at := slices.Index(t[0], heading)
	for i, row := range t {
		t[i] = slices.Delete(row, at, at+1)
	}
	return t
}

// print shows an RPC's answer: whole under --json, and otherwise as a table.
func (a *app) print(answer proto.Message, rows table) error {
	if a.json {
		return a.printMessage(answer)
	}
	return a.printTable(rows)
}

// say is print for an answer that one sentence sums up.
func (a *app) say(answer proto.Message, format string, values ...any) error {
	return a.print(answer, table{{fmt.Sprintf(format, values...)}})
}

func (a *app) printTable(rows table) error {
	out := tabwriter.NewWriter(a.Stdout, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			if cells[i] = printable(cell); cell == "" {
				cells[i] = "-"
			}
		}
		fmt.Fprintln(out, strings.Join(cells, "\t"))
	}
	return out.Flush()
}

func messageJSON(message proto.Message) ([]byte, error) {
	return protojson.MarshalOptions{EmitUnpopulated: true}.Marshal(message)
}

func (a *app) printMessage(message proto.Message) error {
	encoded, err := messageJSON(message)
	if err != nil {
		return err
	}
	return a.printJSON(json.RawMessage(encoded))
}

// printJSON is for the answers of commands that call no RPC.
func (a *app) printJSON(value any) error {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	_, err := text.WriteTo(a.Stdout)
	return err
}

// note tells the person at the terminal something that is no part of the answer.
func (a *app) note(format string, values ...any) {
	_ = writeLines(a.Stderr, fmt.Sprintf(format, values...)) // There is nowhere left to complain.
}

func writeLines(w io.Writer, text string) error {
	for line := range strings.SplitSeq(text, "\n") {
		if _, err := fmt.Fprintln(w, printable(line)); err != nil {
			return err
		}
	}
	return nil
}

func (a *app) printError(err error) {
	var faults policy.Faults
	if errors.As(err, &faults) {
		// Editors jump to a fault only if its line starts with its place.
		a.note("%s", faults)
		return
	}
	a.note("allot: %s", messageOf(err))
}

// printable spells out control characters, so that a name cannot move the cursor or forge a row.
func printable(text string) string {
	var shown strings.Builder
	for _, r := range text {
		if strconv.IsGraphic(r) {
			shown.WriteRune(r)
		} else {
			shown.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return shown.String()
}

func timeCell(at *timestamppb.Timestamp) string {
	if at == nil {
		return ""
	}
	return at.AsTime().Format(time.RFC3339)
}

func pairsCell(pairs map[string]string) string {
	var cells []string
	for _, name := range slices.Sorted(maps.Keys(pairs)) {
		cells = append(cells, name+"="+pairs[name])
	}
	return strings.Join(cells, " ")
}

func moneyCell(amounts []*adminv1.Money) string {
	return strings.Join(namesOf(amounts, func(m *adminv1.Money) string { return m.Amount + " " + m.Currency }), " + ")
}

func numberCell[N int | int32 | int64](n N) string { return strconv.FormatInt(int64(n), 10) }

// counted gives "1 key" or "2 keys".
func counted[N int | int32](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return numberCell(n) + " " + noun
}
