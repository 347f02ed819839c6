package form

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"github.com/allotproxy/allot/internal/spelling"
)

// Package mime/multipart needs package net, which Envoy cannot load, and is too lenient to price by.

const (
	maxBoundaryBytes = 70
	maxHeadBytes     = 8 << 10
)

var (
	errBoundary    = errors.New("needs one plain boundary in its Content-Type")
	errDelimiter   = errors.New("has its boundary where no part starts or ends")
	errUnclosed    = errors.New("is cut short")
	errHeaders     = errors.New("has a part whose headers are malformed")
	errDisposition = errors.New("has a part without exactly one plain name")
	errNested      = errors.New("has a part that is itself multipart")

	lineEnd = []byte("\r\n")
)

// IsMultipart reports whether a body starts as a multipart one does.
func IsMultipart(body []byte) bool {
	return bytes.HasPrefix(bytes.TrimPrefix(body, lineEnd), []byte("--"))
}

// Multipart lists the fields of a multipart/form-data body.
func Multipart(contentType string, body []byte) (fields []Field, err error) {
	_, params, ok := parameters(contentType)
	boundary := params["boundary"]
	if !ok || boundary == "" || len(boundary) > maxBoundaryBytes || strings.ContainsAny(boundary, `\;,`) ||
		strings.Count(strings.ToLower(strings.Replace(contentType, boundary, "", 1)), "boundary") != 1 {
		return nil, errBoundary
	}
	delimiter := []byte("--" + boundary)
	rest, found := bytes.CutPrefix(bytes.TrimPrefix(body, lineEnd), delimiter)
	if !found {
		return nil, errDelimiter
	}
	for !bytes.HasPrefix(rest, []byte("--")) {
		var part []byte
		// Some backends take the boundary for a delimiter wherever it stands, so it may stand nowhere else.
		switch part, rest, found = bytes.Cut(rest, delimiter); {
		case !found:
			return nil, errUnclosed
		case len(part) < 4 || !bytes.HasPrefix(part, lineEnd) || !bytes.HasSuffix(part, lineEnd):
			return nil, errDelimiter
		case len(fields) == MaxFields:
			return nil, errTooMany
		}
		field, err := readPart(part[len(lineEnd) : len(part)-len(lineEnd)])
		if err != nil {
			return nil, err
		}
		fields = append(fields, field)
	}
	if len(bytes.TrimSpace(rest[2:])) > 0 {
		return nil, errDelimiter
	}
	return fields, nil
}

func readPart(part []byte) (field Field, err error) {
	head, content, found := bytes.Cut(part, []byte("\r\n\r\n"))
	if !found || len(head) > maxHeadBytes {
		return field, errHeaders
	}
	field.raw = content
	for line := range strings.SplitSeq(string(head), "\r\n") {
		name, value, found := strings.Cut(line, ":")
		if !found || !isToken(name) || strings.ContainsAny(value, "\r\n\x00") {
			return field, errHeaders
		}
		if err := field.readHeader(strings.ToLower(name), value); err != nil {
			return field, err
		}
	}
	if field.Name == "" {
		return field, errDisposition
	}
	return field, nil
}

func (f *Field) readHeader(name, value string) error {
	kind, params, ok := parameters(value)
	switch {
	case name == "content-disposition":
		// Some backends look for name= anywhere in the line, even inside a file's name.
		line := strings.ToLower(value)
		names := strings.Count(line, "name=") - strings.Count(line, "filename=")
		if !ok || kind != "form-data" || f.Name != "" || params["name"] == "" || names != 1 || strings.Contains(params["name"], `\`) {
			return errDisposition
		}
		for param := range params {
			if f.File = f.File || strings.HasPrefix(param, "filename"); strings.HasPrefix(param, "name*") {
				return errDisposition
			}
		}
		if f.Name = spelling.Unescape(params["name"]); f.Name != params["name"] {
			f.Problem = "is given in another spelling"
		}
	case strings.Contains(strings.ToLower(value), "name="), name == "content-type" && !ok:
		return errHeaders
	case name == "content-type" && strings.HasPrefix(kind, "multipart/"):
		return errNested
	case name == "content-type" && !IsASCIIBased(params["charset"]),
		name == "content-transfer-encoding" && !slices.Contains([]string{"binary", "8bit", "7bit"}, kind):
		f.Problem = "must be plain UTF-8"
	}
	return nil
}

// parameters reads a header such as `form-data; name="a"`. Escapes are left as they are.
func parameters(header string) (kind string, params map[string]string, ok bool) {
	kind, rest, _ := strings.Cut(header, ";")
	params = map[string]string{}
	for rest = strings.TrimLeft(rest, " \t"); rest != ""; rest = strings.TrimLeft(rest, " \t") {
		name, after, assigned := strings.Cut(rest, "=")
		name = strings.ToLower(name)
		if _, repeated := params[name]; repeated || !assigned || !isToken(name) {
			return "", nil, false
		}
		if params[name], rest, ok = cutValue(after); !ok {
			return "", nil, false
		}
	}
	return strings.ToLower(strings.Trim(kind, " \t")), params, true
}

// cutValue takes a parameter's value and the semicolon after it.
func cutValue(text string) (value, rest string, ok bool) {
	if !strings.HasPrefix(text, `"`) {
		value, rest, _ = strings.Cut(text, ";")
		value = strings.TrimRight(value, " \t")
		return value, rest, !strings.ContainsAny(value, "\" \t")
	}
	for i := 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			between, rest, _ := strings.Cut(text[i+1:], ";")
			return text[1:i], rest, strings.Trim(between, " \t") == ""
		}
	}
	return "", "", false
}

func isToken(name string) bool {
	return name != "" && !strings.ContainsFunc(name, func(r rune) bool {
		return r <= ' ' || r > '~' || strings.ContainsRune(`()<>@,;:\"/[]?=`, r)
	})
}
