package stripe

import (
	"fmt"
	"strings"
	"testing"
)

// No request is made here: NewClient only checks its settings.
func TestBadSettings(t *testing.T) {
	const key, local = "sk_test_secret", "http://127.0.0.1:1"
	for config, mention := range map[Config]string{
		{Key: key}:                                  "Stripe URL",
		{Key: key, URL: "http://stripe.invalid"}:    "Stripe URL",
		{Key: "pk_test_secret", URL: local}:         "secret key",
		{Key: `"sk_test_secret"`, URL: local}:       "without quotes",
		{Key: key, URL: local, Mode: "sk_a_secret"}: "Stripe mode",
		{Key: key, URL: local, Rate: -1}:            "negative",
	} {
		if _, err := NewClient(config); !strings.Contains(fmt.Sprint(err), mention) || strings.Contains(err.Error(), "_secret") {
			t.Errorf("%+v gave %v, want an error that mentions %q and not the key", config, err, mention)
		}
	}
}
