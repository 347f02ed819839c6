package jsonscan

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/allotproxy/allot/internal/seeded"
	"github.com/allotproxy/allot/shared/internal/field"
)

// agreesWithTheScanner reads each line through an Echo and by itself, and gives how many the Echo repeated.
func agreesWithTheScanner(t rapid.TB, lines []byte, withIDs bool) (repeated int) {
	plan := NewPlan("body", false)
	var fields []Field
	for _, path := range paths {
		fields = append(fields, plan.Add(path, withIDs && len(path) == 1))
	}
	describe := func(s *Scanner) (text string) {
		for _, f := range fields {
			var value field.Value
			s.Read(f, &value)
			text += fmt.Sprintf("%+v\n", value)
		}
		return text
	}
	var quick, careful Scanner
	var echo Echo
	echo.Start(&quick, plan)
	for last := ""; len(lines) > 0; {
		line, rest, _ := bytes.Cut(lines, []byte("\n"))
		count := echo.Repeat(lines)
		if count > len(line) {
			t.Fatalf("it took %q, which is more than a line", lines[:count])
		}
		if repeated += min(count, 1); count < len(line) {
			echo.Write(line[count:])
		}
		whole, changed := echo.End()
		careful.Start(plan)
		if careful.Write(line); whole != careful.End() {
			t.Fatalf("%q: whole is %t", line, whole)
		}
		if lines = rest; whole {
			got, want := describe(&quick), describe(&careful)
			if got != want || !changed && got != last {
				t.Fatalf("%q: changed is %t, and the fields are\n%swant\n%s", line, changed, got, want)
			}
			last = got
		}
	}
	return repeated
}

const echoes = `{"n":1,"a":{"é":"one"},"x":"p"}
{"n":9,"a":{"é":"one"},"x":"p"}
{"n":10,"a":{"é":"t\"w\u00e9"},"x":""}
{"n":-1.5e3,"a":{"é":"one"},"x":"\\"}
{"n":1,"a":{"é":"one"},"x":"p"} x
{"n":1,"a":{"é":"one"},"x":"p"}
{"n":01,"a":{"é":"one"},"x":"p"}
{"n":1,"a":{"é":"one"},"x":"p"}
{"n":1,"b":{"é":"one"},"x":"p"}
{"n":1,"a":[1,2]}
{"n":1,"a":[1,23]}
{"n":1,"a":[1,"23"]}
{"n":1,"a":[1,"2
"]}
`

func TestOnlyDocumentsOfOneShapeAreRepeated(t *testing.T) {
	if repeated := agreesWithTheScanner(t, []byte(echoes), false); repeated != 5 {
		t.Errorf("%d documents were repeated", repeated)
	}
}

func TestEchoesOfRandomShapes(t *testing.T) {
	shapes := rapid.SampledFrom([]string{`{"a":%s,"b":%s}`, `{"a":{"é":%s},%s:0}`, `[{"a":%s},%s]`, `{"a" : [%s, %s] }`, `%s%s`, `{"a":[0,%s]}%s`,
		`{"the first of a few rather long keys":0,"a":%s,"and the last of those rather long keys":%s}`})
	values := rapid.SampledFrom(append(strings.Fields(`0 1 12 -1 1.5 1e3 1e 01 - true null [] {} "" "a" "é" "ab" "a\"" "\\" "\x" "\ud83d" "1" ":" "a","c" 1,2 "`),
		"", " ", "\"\t\"", `"`+strings.Repeat("long ", 900)+`"`))
	seeded.Check(t, func(t *rapid.T) {
		var lines []byte
		for range 4 {
			shape, a, b := shapes.Draw(t, "shape"), `"a"`, `"b"`
			for range 12 {
				lines = fmt.Appendf(lines, shape+"\n", a, b)
				*rapid.SampledFrom([]*string{&a, &b}).Draw(t, "which") = values.Draw(t, "value")
			}
		}
		agreesWithTheScanner(t, lines, rapid.Bool().Draw(t, "ids"))
	})
}

func FuzzEcho(f *testing.F) {
	f.Add([]byte(echoes), false)
	f.Add([]byte(echoes), true)
	f.Fuzz(func(t *testing.T, lines []byte, withIDs bool) { agreesWithTheScanner(t, lines, withIDs) })
}

func TestEveryByteAtEveryPlaceInALongString(t *testing.T) {
	for b := range 256 {
		for place := range 70 {
			text := []byte(strings.Repeat("x", stride+place) + "..n" + strings.Repeat("x", 40))
			for _, before := range []byte{'x', '\\'} {
				text[stride+place], text[stride+place+1] = before, byte(b)
				agreesWithEncodingJSON(t, fmt.Appendf(nil, `{"b":"%s"}`, text), 1000)
			}
		}
	}
}
