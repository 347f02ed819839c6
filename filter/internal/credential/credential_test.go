package credential

import (
	"encoding/base64"
	"strings"
	"testing"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

var bearerOnly = &edgev1.Identity{Bearer: true}

func TestBearerSpellings(t *testing.T) {
	for header, want := range map[string]candidate{
		"Bearer k":            {value: "k"},
		"bearer k":            {value: "k"},
		"  BEARER \t  k  ":    {value: "k"},
		"Bearer k,Bearer k":   {value: "k"},
		"Basic abc, bearer k": {value: "k"},
		"Bearer j,Bearer k":   {value: "k", conflict: true},
		"Bearerk":             {},
		"Bearer ":             {},
		"Basic k":             {},
	} {
		var got candidate
		if got.addAuthorization(header, bearerOnly); got != want {
			t.Errorf("%q: got %+v, want %+v", header, got, want)
		}
	}
}

func TestOtherSchemes(t *testing.T) {
	basic := func(pair string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(pair)) }
	token := &edgev1.Identity{KeySchemes: []string{"token"}}
	user, password := &edgev1.Identity{KeyAsUser: true}, &edgev1.Identity{KeyAsPassword: true}
	either := &edgev1.Identity{KeyAsUser: true, KeyAsPassword: true}
	for _, c := range []struct {
		identity *edgev1.Identity
		header   string
		want     candidate
	}{
		{token, "TOKEN k", candidate{value: "k"}},
		{token, "Bearer k", candidate{}},
		{user, basic("k:"), candidate{value: "k"}},
		{user, basic("k:x"), candidate{value: "k"}},
		{user, strings.TrimRight(basic("k:"), "="), candidate{value: "k"}},
		{password, basic("api:k:1"), candidate{value: "k:1"}},
		{password, basic("k:"), candidate{}},
		{either, basic("k:"), candidate{value: "k"}},
		{either, basic("api:k"), candidate{value: "k"}},
		{either, "Basic !", candidate{malformed: true}},
	} {
		var got candidate
		if got.addAuthorization(c.header, c.identity); got != c.want {
			t.Errorf("%q under %v: got %+v, want %+v", c.header, c.identity, got, c.want)
		}
	}
}

func FuzzBearer(f *testing.F) {
	f.Add("Bearer a, bearer b")
	f.Fuzz(func(t *testing.T, header string) {
		var alone, beside candidate
		alone.addAuthorization(header, bearerOnly)
		beside.addAuthorization(header+",Bearer other", bearerOnly)
		if !strings.Contains(header, alone.value) || alone.value != "" && alone.value != "other" && !beside.conflict {
			t.Errorf("alone %+v, beside another key %+v", alone, beside)
		}
	})
}

func TestAnAccountsIDSentAsAKeyIsAnotherCredential(t *testing.T) {
	key, subject := Credential{Hash: hashOf("acme")}, Credential{Hash: hashOf("acme"), Subject: "acme"}
	if key.ID() == subject.ID() {
		t.Error("an unknown key would lock the account out")
	}
}

func TestNetworks(t *testing.T) {
	groups := [][]string{
		{"192.0.2.1:80", "192.0.2.1:443", "192.0.2.1", "[::ffff:192.0.2.1]:1", "::ffff:c000:201"},
		{"192.0.2.2:80"},
		{"[2001:db8::1]:80", "[2001:db8::2]:0", "2001:DB8:0:0:ffff::"},
		{"[2001:db8:0:1::1]:80"},
		{"", "/run/envoy.sock", "not an address"},
	}
	for i, group := range groups {
		for _, address := range group {
			for j, other := range groups {
				if same := Network(address) == Network(other[0]); same != (i == j) {
					t.Errorf("%q and %q: the same is %v", address, other[0], same)
				}
			}
		}
	}
}
