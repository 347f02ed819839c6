package pricing

import (
	"bytes"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/allotproxy/allot/internal/spelling"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/form"
	"github.com/allotproxy/allot/shared/internal/inflate"
	"github.com/allotproxy/allot/shared/internal/jsonscan"
)

// NeedsBody reports whether some program of the route reads the request's body, or needs a size that the request does not declare.
func (c *Call) NeedsBody() bool {
	return c.rule.body != nil || c.rule.needsSize && !slices.ContainsFunc(c.headers, func(h [2]string) bool { return h[0] == "content-length" })
}

// ReadBody takes the whole raw body, which may be compressed, and does not keep
// it. An empty body has no fields, and neither has one that is never given.
func (c *Call) ReadBody(body []byte) *Fault {
	c.Uploaded(int64(len(body)))
	if c.rule.body == nil || len(body) == 0 {
		return nil
	}
	plain, fault := c.scanBody(body)
	if fault != nil {
		for _, index := range c.rule.body.slots {
			c.machine.Values[index].SetUnreadable("cannot be read: " + fault.Message)
		}
		return fault
	}
	if c.rule.setting != nil {
		return c.setField(plain)
	}
	return nil
}

// scanBody gives the body's inputs their values. It gives the body too, uncompressed, if the route sets a field.
func (c *Call) scanBody(body []byte) (plain []byte, fault *Fault) {
	encoding, label := inflate.EncodingOf(c.headers), readContentType(c.headers)
	switch {
	case encoding == inflate.Unsupported:
		return nil, unsupportedEncoding("the body's Content-Encoding must be gzip, deflate or none")
	case len(body) > c.book.maxBodyBytes:
		return nil, c.tooLarge("")
	case !label.asciiBased:
		return nil, invalidBody("the body's charset must be UTF-8")
	}
	c.newScanner().Start(c.rule.body.plan)
	if encoding != inflate.Identity {
		sink := inflated{scanner: c.scanner, keeps: label.mayBeForm || label.multipart != "" || c.rule.setting != nil}
		switch err := inflate.Copy(&sink, body, encoding, c.book.maxBodyBytes); {
		case errors.Is(err, inflate.ErrTooLarge):
			return nil, c.tooLarge(" after decompression")
		case err != nil:
			return nil, invalidBody("the body is not compressed as its Content-Encoding says, or is cut short")
		}
		if body = sink.kept; c.rule.setting != nil {
			c.edited = body
		}
		c.setNumber(edgev1.Place_PLACE_REQUEST_DECODED_BYTES, int64(sink.size))
	} else {
		c.scanner.Write(body)
		c.setNumber(edgev1.Place_PLACE_REQUEST_DECODED_BYTES, int64(len(body)))
	}
	if !c.scanner.End() {
		return nil, c.scanForm(body, label)
	}
	if c.takeAll(c.rule.body, c.scanner); label.mayBeForm {
		return body, c.checkNotForm(body)
	}
	return body, nil
}

// inflated scans a body as it is inflated, and keeps it only if it has to be read again.
type inflated struct {
	scanner *jsonscan.Scanner
	keeps   bool
	kept    []byte
	size    int
}

func (s *inflated) Write(piece []byte) {
	if s.size += len(piece); s.keeps {
		s.kept = append(s.kept, piece...)
	}
	s.scanner.Write(piece)
}

// scanForm reads a body that is not JSON, if it is labelled as a form and starts as one.
func (c *Call) scanForm(body []byte, label contentType) *Fault {
	var fields []form.Field
	var err error
	switch {
	case c.rule.setting == nil && label.multipart != "" && form.IsMultipart(body):
		fields, err = form.Multipart(label.multipart, body)
	case c.rule.setting == nil && label.urlEncoded && form.IsURLEncoded(body):
		fields, err = form.URLEncoded(body)
	default:
		return invalidBody(whyNotJSON(body, c.scanner))
	}
	if err != nil {
		return invalidBody("the form " + err.Error())
	}
	c.readForm(fields)
	return nil
}

func (c *Call) tooLarge(when string) *Fault {
	return bodyTooLarge("the body is larger than " + strconv.Itoa(c.book.maxBodyBytes) + " bytes" + when)
}

func whyNotJSON(body []byte, scanner *jsonscan.Scanner) string {
	switch start := string(body[:min(len(body), 2)]); {
	case start == "\x1f\x8b":
		return "the body is gzipped, but has no Content-Encoding"
	case start == "\xff\xfe" || start == "\xfe\xff" || strings.Contains(start, "\x00"):
		return "the body is UTF-16 or UTF-32, and must be UTF-8"
	}
	return "the body " + scanner.Err().Error()
}

// checkNotForm refuses JSON such as {"n":1,"x":"&n=900&"} that is labelled as a
// form. The label alone is no fault: it is what curl sends unless told otherwise.
func (c *Call) checkNotForm(body []byte) *Fault {
	if bytes.IndexByte(body, '=') < 0 {
		return nil
	}
	form := string(body)
	for _, key := range c.rule.bodyKeys {
		if c.queries.Mentions(form, key) {
			return invalidBody("the body is labelled as a form, and read as one it has another " + strconv.Quote(key) +
				": send Content-Type: application/json")
		}
	}
	return nil
}

// checkNotInQuery refuses a body's field in the query, where Rails for one would prefer it.
func (c *Call) checkNotInQuery() *Fault {
	for _, key := range c.rule.bodyKeys {
		if c.queries.Mentions(c.query, key) && !slices.Contains(c.rule.queryNames, key) {
			return invalidField("body" + jsonscan.Selector(key) + " is given in the query")
		}
	}
	return nil
}

// contentType is what a request's Content-Type says, to any backend.
type contentType struct {
	// mayBeForm is true if some backend would read the body as a URL-encoded form.
	mayBeForm bool
	// urlEncoded is true, or multipart is the header, if every backend would read it as that kind of form.
	urlEncoded bool
	multipart  string
	// asciiBased is true if every charset that is declared spells JSON's syntax as ASCII does.
	asciiBased bool
}

const urlEncodedType = "application/x-www-form-urlencoded"

func readContentType(headers [][2]string) contentType {
	label, count, only := contentType{asciiBased: true}, 0, ""
	for i := range headers {
		value := headers[i][1]
		if headers[i][0] != "content-type" || value == "" {
			continue
		}
		if count, only = count+1, value; value == "application/json" {
			continue
		}
		for part := range strings.FieldsFuncSeq(value, func(c rune) bool { return c == ';' || c == ',' }) {
			part = strings.TrimSpace(part)
			label.mayBeForm = label.mayBeForm || spelling.HasPrefixFold(part, urlEncodedType)
			if spelling.HasPrefixFold(part, "charset") {
				label.asciiBased = label.asciiBased && form.IsASCIIBased(strings.Trim(part[len("charset"):], "= \t\"'"))
			}
		}
	}
	media, _, _ := strings.Cut(only, ";")
	switch media = strings.TrimSpace(media); {
	case count == 0:
		label.mayBeForm = true // Rack takes a body without a label for a form.
	case count > 1 || strings.Contains(only, ","):
	case strings.EqualFold(media, urlEncodedType):
		label.urlEncoded = true
	case strings.EqualFold(media, "multipart/form-data") && !label.mayBeForm:
		label.multipart = only
	}
	return label
}
