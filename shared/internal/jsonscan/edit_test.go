package jsonscan

import (
	"bytes"
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"testing"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// setAB makes a.b true.
func setAB(document []byte) (edited []byte, err error) {
	plan := NewPlan("body", true)
	f := plan.Add([]*edgev1.Step{{Key: "a"}, {Key: "b"}}, false)
	var s Scanner
	s.Start(plan)
	if s.Write(document); !s.End() {
		return nil, s.Err()
	}
	edit, changes, err := s.Set(document, f, []byte("true"))
	if !changes {
		return nil, err
	}
	return slices.Concat(document[:edit.Start], edit.Text, document[edit.End:]), nil
}

var edits = map[string]string{
	` { } `:                       ` {"a":{"b":true} } `,
	`{"x": 1}`:                    `{"a":{"b":true},"x": 1}`,
	`{"a": null, "x": 1}`:         `{"a": {"b":true}, "x": 1}`,
	`{"a": {"c": 1}}`:             `{"a": {"b":true,"c": 1}}`,
	`{"a": {"b": false}}`:         `{"a": {"b": true}}`,
	`{"\u0061": {"b": ["}", 1]}}`: `{"\u0061": {"b": true}}`,
	`{"a": {"b": true}}`:          ``,
	`null`:                        `{"a":{"b":true}}`,
	`{"a": "{}"}`:                 `body.a must be an object`,
	`[]`:                          `body must be an object`,
}

func TestSet(t *testing.T) {
	for document, want := range edits {
		got, err := setAB([]byte(document))
		if err != nil {
			got = []byte(err.Error())
		}
		if string(got) != want {
			t.Errorf("%s: got %s, want %s", document, got, want)
		}
	}
}

// FuzzSet wants encoding/json to find the field set, and all else as it was.
func FuzzSet(f *testing.F) {
	for document := range edits {
		f.Add([]byte(document))
	}
	f.Fuzz(func(t *testing.T, document []byte) {
		decode := func(text []byte) (members map[string]any) {
			decoder := json.NewDecoder(bytes.NewReader(bytes.TrimPrefix(text, []byte("\xef\xbb\xbf"))))
			if decoder.UseNumber(); decoder.Decode(&members) != nil {
				t.Fatalf("%q is no object", text)
			}
			return members
		}
		edited, _ := setAB(document) // A refusal edits nothing.
		if edited == nil {
			return
		}
		want := map[string]any{}
		maps.Copy(want, decode(document))
		if want["a"] == nil {
			want["a"] = map[string]any{}
		}
		if want["a"].(map[string]any)["b"] = true; !reflect.DeepEqual(decode(edited), want) {
			t.Fatalf("got %s", edited)
		}
	})
}
