package jsonscan

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/allotproxy/allot/internal/seeded"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/internal/field"
)

var paths = [][]*edgev1.Step{{}, {{Key: "a"}}, {{Key: "a"}, {Key: "é"}}, {{Key: "a"}, {Index: 1}}, {{Index: 0}, {Key: "a"}}}

// agreesWithEncodingJSON scans a document in pieces of one size.
func agreesWithEncodingJSON(t rapid.TB, document []byte, pieceBytes int) {
	plan := NewPlan("body", false)
	var fields []Field
	for _, path := range paths {
		fields = append(fields, plan.Add(path, len(path) == 1))
	}
	var s Scanner
	s.Start(plan)
	for piece := range slices.Chunk(document, pieceBytes) {
		s.Write(piece)
	}
	whole := s.End()
	if !whole && (errors.Is(s.Err(), errDeep) || strings.Contains(s.Err().Error(), "more than once")) {
		return
	}
	document = bytes.TrimPrefix(document, []byte("\xef\xbb\xbf"))
	if whole != json.Valid(document) {
		t.Fatalf("%q: got %v, %v", document, whole, s.Err())
	}
	var tree any
	decoder := json.NewDecoder(bytes.NewReader(document))
	decoder.UseNumber()
	if !whole || decoder.Decode(&tree) != nil {
		return
	}
	for i, path := range paths {
		var got field.Value
		s.Read(fields[i], &got)
		want := follow(tree, path)
		sameText := bytes.Equal(got.Text, want.Text) && got.Cut == want.Cut || !utf8.Valid(document)
		if got.Kind != want.Kind || got.Size != want.Size || !sameText {
			t.Fatalf("%q: %s is %+v, want %+v", document, plan.Name(fields[i]), got, want)
		}
	}
}

func follow(tree any, path []*edgev1.Step) (value field.Value) {
	for _, step := range path {
		object, isObject := tree.(map[string]any)
		list, isList := tree.([]any)
		found := false
		switch {
		case step.Key != "" && isObject:
			tree, found = object[step.Key]
		case step.Key == "" && isList:
			if found = int(step.Index) < len(list); found {
				tree = list[step.Index]
			}
		case tree != nil:
			return field.Value{Kind: field.Unreadable}
		}
		if !found {
			return value
		}
	}
	switch tree := tree.(type) {
	case string:
		value.SetString(tree)
	case json.Number:
		value.SetString(string(tree))
		value.Kind, value.Size = field.Number, 0
	case []any:
		value.Kind, value.Size = field.List, len(tree)
	case map[string]any:
		value.Kind = field.Object
	default:
		value.Kind = map[any]field.Kind{nil: field.Null, true: field.True, false: field.False}[tree]
	}
	return value
}

var samples = []string{
	`{"a":[[1,2],[ [3,4],{"b":[5,6]} ,"7,8",[]]]}`, `{"a":{"é":[ ]}}`,
	`{"a":{"é":"x\ud83d\ude00\ud83d\ud83d\ude00\n\u00e9é\ude00"},"b":[true,false,null]}`, `[{"\u0061":-0.5e+10},[]]`, ` {"a" : [ 0 , 12 ] } `,
	`{"a":"` + strings.Repeat("long é ", 60) + `\""}`, `{"b":"` + strings.Repeat("x", 70) + "\x1f" + strings.Repeat("x", 9) + `"}`,
	"\"\xc0\x80\xed\xa0\x80\xe0\x80\xf4\x90\x80\x80\xf0\x9f\"", "\xef\xbb\xbf1", "12", "-", "01", "1.e1", "nul", "[1}", "{]", `{"a"}`, `{,}`, "[] []", `"\x"`, `"\u12g4"`,
}

func TestEveryPrefixInEveryPieceSize(t *testing.T) {
	for _, sample := range samples {
		for length := range len(sample) + 1 {
			agreesWithEncodingJSON(t, []byte(sample[:length]), len(sample))
			agreesWithEncodingJSON(t, []byte(sample), length+1)
		}
	}
}

func TestTokensInAnyOrder(t *testing.T) {
	token := rapid.SampledFrom(strings.Fields(`{ } [ ] , : "a" "a": "é": {"a": [1, 1] 0} -1.5 true null "\u00e9"`))
	seeded.Check(t, func(t *rapid.T) {
		for range 100 {
			document := strings.Join(rapid.SliceOfN(token, 1, 6).Draw(t, "tokens"), rapid.SampledFrom([]string{"", " "}).Draw(t, "gap"))
			agreesWithEncodingJSON(t, []byte(document), rapid.IntRange(1, 20).Draw(t, "piece"))
		}
	})
}

func TestDepthLimit(t *testing.T) {
	for depth, want := range map[int]error{MaxDepth: nil, MaxDepth + 1: errDeep} {
		var s Scanner
		s.Start(NewPlan("body", true))
		s.Write([]byte(strings.Repeat("[", depth) + strings.Repeat("]", depth)))
		if s.End(); !errors.Is(s.Err(), want) {
			t.Errorf("at %d: got %v", depth, s.Err())
		}
	}
}

func FuzzScanner(f *testing.F) {
	for _, sample := range samples {
		f.Add([]byte(sample), uint8(200))
	}
	f.Fuzz(func(t *testing.T, document []byte, piece uint8) { agreesWithEncodingJSON(t, document, int(piece)+1) })
}
