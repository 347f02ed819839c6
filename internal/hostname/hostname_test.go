package hostname

import "testing"

var spellings = map[string]string{
	"api.example.com": "api.example.com", "API.Example.COM": "api.example.com", "api.example.com:443": "api.example.com",
	"api.example.com.": "api.example.com", "api.example.com.:0443": "api.example.com", "api.example.com:": "api.example.com",
	"127.0.0.1:80": "127.0.0.1", "[::1]": "[::1]", "[2001:DB8::1]:443": "[2001:db8::1]",

	"": "", ".": "", ":80": "", "api.example.com..": "", ".example.com": "", "api..example.com": "", "user@api.example.com": "",
	"api.example.com:https": "", "api.example.com:1:2": "", "%61pi.example.com": "", "api.example.com,b": "", "api.example.com :80": "",
	"\u212aey.example.com": "", "api。example.com": "", "::1": "", "[api.example.com]": "",
}

func TestNormalise(t *testing.T) {
	for sent, want := range spellings {
		if got, ok := Normalise(sent); ok != (want != "") || ok && got != want {
			t.Errorf("%q: got %q and %v, want %q", sent, got, ok, want)
		}
	}
}

// FuzzNormalise wants a normalised host to be its own normal form.
func FuzzNormalise(f *testing.F) {
	for sent := range spellings {
		f.Add(sent)
	}
	f.Fuzz(func(t *testing.T, sent string) {
		if host, ok := Normalise(sent); ok {
			if again, ok := Normalise(host); !ok || again != host {
				t.Fatalf("%q gives %q, and that gives %q", sent, host, again)
			}
		}
	})
}
