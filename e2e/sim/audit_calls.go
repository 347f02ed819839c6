package sim

// The bounds on a worker's calls under way. Copies that were overtaken stay open until they time out.
const (
	maxQuestions = 5
	maxCopies    = 5
	maxOpenCalls = 64
)

// question is a body that a worker has sent, perhaps several times.
type question struct {
	body     *byte
	copies   int
	answered bool
}

func (t *thread) questionOf(body []byte) *question {
	for _, m := range t.calls {
		if m.copyOf.body == &body[0] {
			return m.copyOf
		}
	}
	return &question{body: &body[0]}
}

func (t *thread) auditCalls(latest *message) {
	unanswered := map[*question]bool{}
	for _, m := range t.calls {
		if m.sync != nil && !m.copyOf.answered {
			unanswered[m.copyOf] = true
		}
	}
	if latest.copyOf.copies++; latest.copyOf.copies > maxCopies || len(unanswered) > maxQuestions || len(t.calls) > maxOpenCalls {
		t.proxy.w.fail("bounded: %v has %d calls under way, for %d Syncs, and has sent the latest %d times", t, len(t.calls), len(unanswered), latest.copyOf.copies)
	}
}
