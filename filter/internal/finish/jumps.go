package main

import (
	"encoding/binary"
	"slices"
)

// straighten rewrites a function with Wasm's own branches and loops. A table
// remains at its start, and at the start of each loop that makes a call, but only
// a resumed goroutine passes through one.
func straighten(f *flow) (code []instruction, ok bool) {
	nodes, ok := arrange(f.parts, nil)
	if !ok {
		return nil, false
	}
	w := writer{flow: f, code: slices.Clone(f.before), tabled: map[*part]bool{}}
	w.noteTables(nodes)
	w.sequence(nodes, true, nil)
	return append(w.code, f.after...), true
}

type writer struct {
	*flow
	code []instruction
	// labels has, for each open block and loop, the part that a branch to it reaches.
	labels []*part
	// tabled has the headers of the loops that begin with a table.
	tabled map[*part]bool
}

func (w *writer) add(code ...instruction) { w.code = append(w.code, code...) }

func (w *writer) open(opening instruction, label *part) {
	w.add(opening)
	w.labels = append(w.labels, label)
}

func (w *writer) end() {
	w.add(plain(opEnd))
	w.labels = w.labels[:len(w.labels)-1]
}

func (w *writer) depthOf(target *part) int {
	for depth := range w.labels {
		if w.labels[len(w.labels)-1-depth] == target {
			return depth
		}
	}
	panic("a jump has no label")
}

func (w *writer) noteTables(nodes []node) {
	for _, n := range nodes {
		if n.resumesInside() {
			w.tabled[n.part] = true
			w.noteTables(n.body)
		}
	}
}

// sequence writes nodes, each at the end of a block. Control then falls to `last`.
func (w *writer) sequence(nodes []node, tabled bool, last *part) {
	for _, n := range slices.Backward(nodes) {
		w.open(plain(opBlock, noResult), n.part)
	}
	if tabled {
		w.table(nodes)
	}
	for i, n := range nodes {
		w.end()
		next := last
		if i+1 < len(nodes) {
			next = nodes[i+1].part
		}
		if n.body == nil {
			w.part(n.part, next)
			continue
		}
		w.open(plain(opLoop, noResult), n.part)
		w.sequence(n.body, w.tabled[n.part], next)
		w.end()
	}
}

// table sends a resumed goroutine to the node that holds its part, and all else to the first.
func (w *writer) table(nodes []node) {
	depths := make([]int, len(w.resumeAt))
	for counter, p := range w.resumeAt {
		if p.resumed {
			depths[counter] = max(slices.IndexFunc(nodes, func(n node) bool { return n.holds(p) }), 0)
		}
	}
	first := slices.IndexFunc(depths, func(depth int) bool { return depth > 0 })
	if first < 0 {
		return
	}
	for depths = depths[first:]; depths[len(depths)-1] == 0; {
		depths = depths[:len(depths)-1]
	}
	table := newInstruction(opBrTable, len(depths))
	for _, depth := range append(depths, 0) {
		table.encoded = binary.AppendUvarint(table.encoded, uint64(depth))
	}
	counter := newInstruction(opLocalGet, programCounter)
	w.add(counter, plain(opI32Eqz), newInstruction(opBrIf, 0), counter, newConstant(first), plain(opI32Sub), table)
}

func (w *writer) part(p, next *part) {
	for i := 0; i < len(p.code); i++ {
		switch each := p.code[i]; {
		case isConditionalJump(p.code[i:]) && !w.tabled[p.code[i+1].to]:
			w.add(newInstruction(opBrIf, w.depthOf(p.code[i+1].to)))
			i += 2
		case each.to != nil:
			if w.tabled[each.to] {
				w.add(newConstant(0), newInstruction(opLocalSet, programCounter))
			}
			if each.to != next || i < len(p.code)-1 {
				w.add(newInstruction(opBr, w.depthOf(each.to)))
			}
		case each.unwinds:
			w.add(newInstruction(each.op(), len(w.labels)))
		case each.op() == opBlock || each.op() == opLoop || each.op() == opIf:
			w.open(each, nil)
		case each.op() == opEnd:
			w.end()
		default:
			w.add(each)
		}
	}
}

func isConditionalJump(code []instruction) bool {
	return len(code) >= 3 && code[0].is(opIf, noResult) && code[1].to != nil && code[2].op() == opEnd
}
