package pricing

import (
	"slices"
	"strings"
	"testing"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const (
	usage    = `{"usage":{"in":10,"out":3}}`
	asEvents = "content-type: Text/Event-Stream; charset=utf-8"
)

// tokens reserves 50, falls back on 70, and costs in + 2×out.
func tokens() *edgev1.Charge {
	out := op(edgev1.Op_OP_MULTIPLY, literal("2"), orElse(number("response.usage.out"), "0"))
	final := op(edgev1.Op_OP_ADD, orElse(number("response.usage.in"), "0"), out)
	return &edgev1.Charge{Cost: program(literal("50")), Final: program(final), Fallback: program(literal("70"))}
}

// settle sends a response in chunks, and gives the final cost with a ? if it was not read.
func settle(book *Book, c *Call, sent [][2]string, body string, chunkBytes int) string {
	quote(book, c, "/", nil, "")
	if c.ResponseHeaders(200, sent) {
		for chunk := range slices.Chunk([]byte(body), chunkBytes) {
			c.ResponseChunk(chunk)
			clear(chunk) // The caller's buffer is its own again.
		}
	}
	c.ResponseEnd()
	c.ResponseEnd()
	cost, read := c.Final(0)
	if !read {
		return cost.String() + "?"
	}
	return cost.String()
}

func TestResponses(t *testing.T) {
	book := bookFor(t, tokens())
	var c Call
	for _, test := range []struct{ header, body, want string }{
		{"", usage, "16"},
		{"", `{"Usage":1,"usage":{"in":10}}`, "10"},
		{"", usage[:len(usage)-1], "70?"},
		{"", "", "70?"},
		{"", "<html>", "70?"},
		{"", `{"usage":{"in":-10}}`, "70?"},
		{"", `{"usage":{"in":1,"in":2}}`, "70?"},
		{asEvents, "data: {\"usage\":null}\n\ndata: " + usage + "\n\ndata: {\"usage\":null}\n\ndata: [DONE]\n\n", "16"},
		{asEvents, "\xef\xbb\xbfdata:" + usage + "\r\n\r\n: data: {}\r\n\r\n", "16"},
		{asEvents, "event: end\rdata: {\"usage\":\rid: 4\rdata\rdata: {\"in\":10}}\r\r", "10"},
		{asEvents, "data: {\"usage\":{\"in\":10,\"out\":1}}\n\ndata: {\"usage\":{\"out\":3}}\n\n", "16"},
		{asEvents, "data: " + usage, "16"},
		{asEvents, "data: " + usage + "\n\ndata: {\"usage\":{\"in\":1", "16"},
		{asEvents, "data: {\"text\":\"\\n\\ndata: {\\\"usage\\\":{\\\"in\\\":1}}\"}\n\n", "70?"},
		{asEvents, "data: " + usage + "\n\ndata: {\"usage\":{\"in\":90,\"in\":90}}\n\n", "70?"},
		{"content-type: application/x-ndjson", usage + "\n{\"usage\":{\"in\":90,\"in\":90}}\n", "70?"},
		{asEvents, "data: {\"usage\":{\"in\":90,\"in\":90}}\n\ndata: " + usage + "\n\n", "16"},
		{asEvents, "database: " + usage + "\n\n", "70?"},
	} {
		for chunkBytes := 1; chunkBytes <= len(test.body)+1; chunkBytes++ {
			expect(t, test.body, settle(book, &c, headers(test.header), test.body, chunkBytes), test.want)
		}
		for encoding, format := range map[string]string{"gzip": "gzip", "deflate": "zlib"} {
			sent := headers(test.header, "content-encoding: "+encoding)
			expect(t, test.body, settle(book, &c, sent, compress(format, test.body), 7), test.want)
		}
	}
}

func TestCompressedResponses(t *testing.T) {
	book := bookFor(t, tokens())
	gzipped := headers(asEvents, "content-encoding: gzip")
	event := compress("gzip", "data: "+usage+"\n\n")
	var c Call
	expect(t, "Brotli", settle(book, &c, headers("content-encoding: br"), usage, 9), "70?")
	expect(t, "cut after the event", settle(book, &c, gzipped, event[:len(event)-4], 9), "16")
	padding := strings.Repeat(compress("gzip", ":\n"), 200_000)
	expect(t, "over 4 MiB", settle(book, &c, gzipped, padding+event, 1<<16), "16")
	expect(t, "over 32 MiB inflated", settle(book, &c, gzipped, strings.Repeat(compress("gzip", strings.Repeat(":", 1<<20)+"\n"), 33)+event, 1<<16), "16")
}

func TestCostFromAResponseHeader(t *testing.T) {
	book := bookFor(t, &edgev1.Charge{Cost: program(literal("50")), Final: program(number("responseHeader.x-cost"))})
	var c Call
	for sent, want := range map[string]string{"x-cost: 2.5": "2.5", "": "50?", "x-cost: -1": "50?", "x-cost: 1\nx-cost: 2": "50?"} {
		expect(t, sent, settle(book, &c, headers(strings.Split(sent, "\n")...), "", 1), want)
	}
	quote(book, &c, "/", nil, "")
	if cost, read := c.Final(0); read || cost.String() != "50" || !c.NeedsResponse() || c.ResponseHeaders(200, nil) {
		t.Errorf("with no response: %v, %v", cost, read)
	}
}

func TestAClientCannotChooseTheFallback(t *testing.T) {
	scaled := op(edgev1.Op_OP_MULTIPLY, number("response.n"), number("body.rate"))
	final := op(edgev1.Op_OP_CHOOSE, read(edgev1.Op_OP_HAS, "query.scaled"), scaled, number("response.n"))
	book := bookFor(t, &edgev1.Charge{Final: program(final)})
	var c Call
	expect(t, "a good rate", quote(book, &c, "/?scaled", nil, `{"rate":2}`), "0")
	expect(t, "a bad rate", quote(book, &c, "/?scaled", nil, `{"rate":"2"}`), "400 invalid_field: body.rate must be a number")
	expect(t, "no need of one", quote(book, &c, "/", nil, `{}`), "0")
	expect(t, "a repeated switch", quote(book, &c, "/?scaled&scaled", nil, `{}`), "400 invalid_field: query.scaled is given more")

	for sent, want := range map[string]string{"gzip;q=0.5, br, deflate": "gzip;q=0.5, deflate", "zstd": "identity", "*": "identity", "gzip": ""} {
		quote(book, &c, "/", headers("accept-encoding: "+sent), "")
		if value, replace := c.AcceptEncoding(); replace != (want != "") || replace && value != want {
			t.Errorf("%s: got %q, %v", sent, value, replace)
		}
	}
}

func TestHoldIDs(t *testing.T) {
	charge := &edgev1.Charge{Cost: program(literal("1")), HoldIds: program(read(edgev1.Op_OP_READ_IDS, "response.ids"))}
	book := bookFor(t, charge)
	var c Call
	for ids, want := range map[string][]string{
		`"\u0061"`: {"a"}, `12345678901234567890`: {"12345678901234567890"}, `["a", 7 ,"b"]`: {"a", "7", "b"}, `[]`: {},
		`""`: nil, `null`: nil, `{}`: nil, `["a",null]`: nil, `["a",["b"]]`: nil, `"a\u0000"`: nil, "\"\xff\"": nil,
		`"` + strings.Repeat("a", 129) + `"`: nil, "[" + strings.Repeat("1,", 10_000) + "1]": nil,
	} {
		settle(book, &c, nil, `{"ids":`+ids+`}`, 3)
		if got := c.HoldIDs(charge.HoldIds); !slices.Equal(got, want) || (got == nil) != (want == nil) {
			t.Errorf("%.40s: got %q, want %q", ids, got, want)
		}
	}
	if c.HoldIDs(charge.Cost) != nil || c.HoldIDs(nil) != nil {
		t.Error("a program that gives no ids gave some")
	}
}

func TestAReusedCallCountsOnlyItsOwnResponse(t *testing.T) {
	sent := &edgev1.Node{Op: edgev1.Op_OP_READ_NUMBER, Input: &edgev1.Input{Place: edgev1.Place_PLACE_RESPONSE_BYTES}}
	book := newBook(t, newPolicy(newRoute("POST /", &edgev1.Charge{Cost: program(literal("1")), Final: program(sent)})))
	var c Call
	for range 2 {
		expect(t, "five bytes", settle(book, &c, nil, "hello", 2), "5")
		quote(book, &c, "/flat", nil, "")
		c.ResponseSize(1000)
	}
}
