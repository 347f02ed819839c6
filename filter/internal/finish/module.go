package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"regexp"
	"slices"
)

const (
	preamble = "\x00asm\x01\x00\x00\x00"

	customSection   = 0
	typeSection     = 1
	importSection   = 2
	functionSection = 3
	codeSection     = 10

	functionImport     = 0
	functionNamesEntry = 1
)

var errMalformed = errors.New("not a WebAssembly module as Go links them")

// module is as much of the binary format as finishing needs.
type module struct {
	sections []section // Without the custom ones.
	imports  []imported
	bodies   [][]byte
	indexes  map[string]uint64 // Of functions, by name. Imports are numbered first.
}

type section struct {
	id      byte
	content []byte
}

type imported struct {
	module, name string
	signature    uint64
}

func parseModule(data []byte) (*module, error) {
	data, ok := bytes.CutPrefix(data, []byte(preamble))
	if !ok {
		return nil, errMalformed
	}
	parsed := &module{indexes: map[string]uint64{}}
	file := reader{data: data}
	for file.more() {
		id := byte(file.number())
		content := reader{data: file.sized()}
		if id != customSection {
			parsed.sections = append(parsed.sections, section{id, content.data})
		}
		parsed.readSection(id, &content)
		file.failed = file.failed || content.failed
	}
	if file.failed {
		return nil, errMalformed
	}
	return parsed, nil
}

func (m *module) readSection(id byte, content *reader) {
	switch id {
	case importSection:
		for content.number(); content.more(); {
			from, name := string(content.sized()), string(content.sized())
			if content.number() != functionImport {
				content.failed = true
			}
			m.imports = append(m.imports, imported{from, name, content.number()})
		}
	case codeSection:
		for content.number(); content.more(); {
			m.bodies = append(m.bodies, content.sized())
		}
	case customSection:
		if string(content.sized()) == "name" {
			m.readNames(content)
		}
	}
}

func (m *module) readNames(content *reader) {
	for content.more() {
		kind, names := content.number(), reader{data: content.sized()}
		for names.number(); kind == functionNamesEntry && names.more(); {
			index := names.number()
			m.indexes[string(names.sized())] = index
		}
	}
}

func (m *module) function(name string) (int, error) {
	index, ok := m.indexes[name]
	if !ok {
		return 0, fmt.Errorf("%s is not where this Go version was expected to put it", name)
	}
	return int(index), nil
}

// functions gives, in order, those whose names match.
func (m *module) functions(pattern *regexp.Regexp) (indexes []int) {
	for name, index := range m.indexes {
		if pattern.MatchString(name) {
			indexes = append(indexes, int(index))
		}
	}
	slices.Sort(indexes)
	return indexes
}

// appendEntry adds to a section that is a list, and returns the entry's index.
func (m *module) appendEntry(id byte, entry []byte) (index uint64) {
	for i, each := range m.sections {
		if each.id == id {
			list := reader{data: each.content}
			index = list.number()
			m.sections[i].content = slices.Concat(binary.AppendUvarint(nil, index+1), list.data, entry)
		}
	}
	return index
}

func (m *module) addFunction(signature uint64, body []byte) (index int) {
	m.appendEntry(functionSection, binary.AppendUvarint(nil, signature))
	m.bodies = append(m.bodies, body)
	return len(m.imports) + len(m.bodies) - 1
}

func (m *module) encode() []byte {
	out := []byte(preamble)
	for _, part := range m.sections {
		content := part.content
		switch part.id {
		case importSection:
			content = binary.AppendUvarint(nil, uint64(len(m.imports)))
			for _, entry := range m.imports {
				content = appendSized(appendSized(content, []byte(entry.module)), []byte(entry.name))
				content = binary.AppendUvarint(append(content, functionImport), entry.signature)
			}
		case codeSection:
			content = binary.AppendUvarint(nil, uint64(len(m.bodies)))
			for _, body := range m.bodies {
				content = appendSized(content, body)
			}
		}
		out = appendSized(append(out, part.id), content)
	}
	return out
}

func appendSized(dst, content []byte) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(content))), content...)
}

// reader reads LEB128 numbers and length-prefixed bytes, and remembers a failure.
type reader struct {
	data   []byte
	failed bool
}

func (r *reader) more() bool { return len(r.data) > 0 && !r.failed }

func (r *reader) number() uint64 {
	value, size := binary.Uvarint(r.data)
	if size <= 0 {
		r.failed = true
		return 0
	}
	r.data = r.data[size:]
	return value
}

func (r *reader) sized() []byte {
	size := r.number()
	if size > uint64(len(r.data)) {
		r.failed = true
		return nil
	}
	content := r.data[:size]
	r.data = r.data[size:]
	return content
}
