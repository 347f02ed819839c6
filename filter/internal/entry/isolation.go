package entry

// isolation says why the open batch travels alone.
type isolation int32

const (
	// suspected was in a call that the control plane refused, perhaps for another batch's sake.
	suspected isolation = iota + 1
	// refused was refused when it was alone.
	refused
)

// TravelsAlone reports whether the entry's batch needs a call of its own, so that it holds up no other.
func (e *Entry) TravelsAlone() bool { return e.isolation != 0 || len(e.Holds) > manyHolds }

// Suspect notes that the control plane refused a call that had this batch among other things.
func (e *Entry) Suspect(sequence uint64) {
	if e.Open && e.Sequence == sequence {
		e.isolation = max(e.isolation, suspected)
	}
}

// Refuse notes that the control plane refused this very batch, and reports whether that is
// news. The batch still counts as being sent, so it is tried again when that times out.
func (e *Entry) Refuse(sequence uint64) (first bool) {
	if first = e.Open && e.Sequence == sequence && e.isolation != refused; first {
		e.isolation = refused
	}
	return first
}
