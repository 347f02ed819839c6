package spelling

import (
	"testing"
	"unicode"
)

// encoding/json equates the letters that SimpleFold cycles through.
func TestFoldCoversWhatEncodingJSONEquates(t *testing.T) {
	for r := range unicode.MaxRune + 1 {
		if other := unicode.SimpleFold(r); Fold(r) != Fold(other) {
			t.Errorf("%U and %U are told apart", r, other)
		}
	}
}

func TestAlike(t *testing.T) {
	for sent, want := range map[string]bool{
		"user_id": true, "userId": true, "USER-İD": true, "user_id\x00x": true, "us\xffer_id": true, "user .id": true,
		"_user_id": false, "user_ids": false, "user": false, "": false,
	} {
		if got := Alike([]byte(sent), "user_id"); got != want {
			t.Errorf("%q: got %v", sent, got)
		}
	}
}
