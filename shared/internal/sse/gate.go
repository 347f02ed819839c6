package sse

// MaxWithheldBytes bounds an event that a Gate holds. A longer one is passed on, wanted or not.
const MaxWithheldBytes = 64 << 10

// Judge is a Sink that can reject an event.
type Judge interface {
	Sink
	// Rejects is asked at each blank line, and speaks of the EndEvent since it was last asked, if any.
	Rejects() bool
}

// Gate is a Splitter that leaves some events out of the stream. It holds an event back only
// until its blank line, before which no client could act on it. The zero value is ready.
type Gate struct {
	splitter Splitter
	held     []byte
	// leaking is true once the start of the present event has been passed on.
	leaking bool
	// justEnded is true at the start of an event, and rejected says what became of the one before.
	justEnded, rejected bool
}

// Write reads the next piece of the stream, and appends what can be passed on to dst.
func (g *Gate) Write(dst, piece []byte, judge Judge) []byte {
	for len(piece) > 0 {
		if g.justEnded && g.splitter.afterCR && piece[0] == '\n' {
			// The second byte of a line end goes the way of the first.
			if g.splitter.afterCR, piece = false, piece[1:]; !g.rejected {
				dst = append(dst, '\n')
			}
			continue
		}
		read, ended := g.splitter.writeEvent(piece, judge)
		g.held, piece = append(g.held, piece[:read]...), piece[read:]
		g.leaking = g.leaking || len(g.held) > MaxWithheldBytes
		g.justEnded, g.rejected = ended, ended && judge.Rejects() && !g.leaking
		switch {
		case g.rejected:
			g.held = g.held[:0]
		case ended || g.leaking || g.holdsOnlyComments():
			dst, g.held, g.leaking = append(dst, g.held...), g.held[:0], g.leaking && !ended
		}
	}
	return dst
}

// End appends what is still held, at the end of the stream.
func (g *Gate) End(dst []byte, sink Sink) []byte {
	g.splitter.End(sink)
	dst, g.held = append(dst, g.held...), nil
	return dst
}

// holdsOnlyComments finds a keep-alive that has no blank line after it.
func (g *Gate) holdsOnlyComments() bool {
	atStart := true
	for _, b := range g.held {
		if atStart && b != ':' && b != '\r' && b != '\n' {
			return false
		}
		atStart = b == '\r' || b == '\n'
	}
	return atStart
}
