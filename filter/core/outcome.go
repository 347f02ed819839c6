package core

import (
	"github.com/allotproxy/allot/filter/internal/state"
	"github.com/allotproxy/allot/filter/internal/uplink"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/shared/render"
)

// outcome is what happened to a request in a stage. The zero value goes on to the next.
type outcome struct {
	kind outcomeKind
	// refusal is the answer to a refused request, and to a parked one that waits too long.
	refusal render.Refusal
	// A parked request waits for a lookup, for an entry's receipt, or else for the first policy.
	lookup  *uplink.Lookup
	receipt state.Wait
	// verdict is that of an admitted request.
	verdict admission.Verdict
}

type outcomeKind uint8

const (
	passed outcomeKind = iota
	needsBody
	parked
	refused
	admitted
	// exempt is forwarded without being counted.
	exempt
)

func refusedFor(why render.Refusal) outcome { return outcome{kind: refused, refusal: why} }

func unavailable(message string) outcome { return refusedFor(admission.TryAgain(message)) }

func parkedFor(receipt state.Wait, message string) outcome {
	return outcome{kind: parked, receipt: receipt, refusal: admission.TryAgain(message)}
}
