package entry

import (
	"bytes"
	"strings"

	"github.com/allotproxy/allot/internal/dimension"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// maxDimensionBytes bounds the values that callers have chosen and the control plane has yet to acknowledge.
const maxDimensionBytes = 8 << 10

// span is a tally's part of Entry.dimensionText: names and values, each ending with a zero byte.
type span struct{ Start, End uint32 }

func (e *Entry) dimensionsOf(tally int) span {
	if tally >= len(e.tallyDimensions) {
		return span{}
	}
	return e.tallyDimensions[tally]
}

// keepDimensions finds a text, or adds it. When there is no room, its values become "other".
// Those texts differ only by route, so the policy bounds them.
func (e *Entry) keepDimensions(text []byte) span {
	if len(e.dimensionText)+len(text) > maxDimensionBytes && !bytes.Contains(e.dimensionText, text) {
		var others []byte
		for _, label := range labels(string(text)) {
			others = append(others, label.Name+"\x00"+dimension.Other+"\x00"...)
		}
		text = others
	}
	return e.internDimensions(text)
}

// internDimensions gives equal texts the same span, since each is found at its first occurrence.
func (e *Entry) internDimensions(text []byte) span {
	start := bytes.Index(e.dimensionText, text)
	if start < 0 {
		e.dimensionText = append(e.dimensionText, text...)
		start = bytes.Index(e.dimensionText, text)
	}
	return span{uint32(start), uint32(start + len(text))}
}

// addDimensions follows the adding of a tally.
func (e *Entry) addDimensions(values span) {
	if values == (span{}) && len(e.tallyDimensions) == 0 {
		return
	}
	for len(e.tallyDimensions) < len(e.Tallies)-1 {
		e.tallyDimensions = append(e.tallyDimensions, span{})
	}
	e.tallyDimensions = append(e.tallyDimensions, values)
}

// dropSealedDimensions comes just before the sealed tallies are dropped.
func (e *Entry) dropSealedDimensions() {
	if len(e.tallyDimensions) == 0 {
		return
	}
	old, spans := bytes.Clone(e.dimensionText), e.tallyDimensions
	e.dimensionText, e.tallyDimensions = e.dimensionText[:0], spans[:0]
	for i, values := range spans {
		if !e.Tallies[i].Sealed {
			e.tallyDimensions = append(e.tallyDimensions, e.internDimensions(old[values.Start:values.End]))
		}
	}
}

func (e *Entry) dimensionLabels(tally int) []*edgev1.Label {
	values := e.dimensionsOf(tally)
	return labels(string(e.dimensionText[values.Start:values.End]))
}

func labels(text string) (found []*edgev1.Label) {
	for text != "" {
		label := &edgev1.Label{}
		label.Name, text, _ = strings.Cut(text, "\x00")
		label.Value, text, _ = strings.Cut(text, "\x00")
		found = append(found, label)
	}
	return found
}
