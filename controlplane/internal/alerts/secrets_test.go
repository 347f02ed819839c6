package alerts_test

import (
	"encoding/base64"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/allotproxy/allot/controlplane/internal/alerts"
	"github.com/allotproxy/allot/controlplane/internal/planetest"
	"github.com/allotproxy/allot/controlplane/server"
)

func secretOf(name string) string {
	return "whsec_" + base64.StdEncoding.EncodeToString([]byte("a hidden secret for a test: "+name))
}

func TestSecretsRotateWithoutARestart(t *testing.T) {
	verified := make(chan string, 1)
	endpoint := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, request *http.Request) {
		body, _ := io.ReadAll(request.Body)
		var names []string
		for _, name := range []string{"fixed", "old", "new"} {
			if planetest.Must(standardwebhooks.NewWebhook(secretOf(name))).Verify(body, request.Header) == nil {
				names = append(names, name)
			}
		}
		verified <- strings.Join(names, " ")
	}))
	defer endpoint.Close()
	path := filepath.Join(t.TempDir(), "secrets")
	write := func(content string) { planetest.Check(t, os.WriteFile(path, []byte(content), 0o600)) }
	write(secretOf("old"))
	p := planetest.Start(t, policy, server.Options{Database: planetest.SQLite(t), WebhookURL: endpoint.URL, WebhookSecretFile: path})
	accounts := p.CreateMany(8, "soft")
	signedWith := func(when, want string) {
		t.Helper()
		p.Use(accounts[0], "80")
		p.Work()
		select {
		case got := <-verified:
			planetest.Same(t, "the secrets that verify "+when, got, want)
		default:
			t.Fatalf("nothing was sent %s", when)
		}
		accounts = accounts[1:]
	}
	signedWith("at first", "old")
	write("# Until Friday\r\n" + secretOf("old") + "\r\n\r\n" + secretOf("new") + "\r\n")
	signedWith("in the overlap", "old new")
	write(secretOf("new") + "\n" + secretOf("old") + "!\n")
	signedWith("with a bad line", "old new")
	signedWith("with the same bad line", "old new")
	write("")
	signedWith("with an empty file", "old new")
	planetest.Check(t, os.Remove(path))
	signedWith("without a file", "old new")
	write(secretOf("new"))
	signedWith("at last", "new")
	p.Options.WebhookSecret = secretOf("fixed")
	p.Restart()
	signedWith("beside the variable", "fixed new")

	planetest.Same(t, "faults logged", [2]int{strings.Count(p.Log(), "is faulty"), strings.Count(p.Log(), "line 2")}, [2]int{3, 1})
	if kept := p.Log() + p.Stored(); strings.Contains(kept, secretOf("")[6:30]) || strings.Contains(kept, "hidden") {
		t.Errorf("a secret was kept:\n%s", p.Log())
	}
}

func TestABadSecretFileStopsAStartWithoutRepeatingIt(t *testing.T) {
	file := func(content string) string {
		path := filepath.Join(t.TempDir(), "secrets")
		planetest.Check(t, os.WriteFile(path, []byte(content), 0o600))
		return path
	}
	for path, mention := range map[string]string{
		"whsec_hidden":                       "no such file",
		t.TempDir():                          "regular file",
		file("\nwhsec_hiddenAA"):             "line 2",
		file("# hidden"):                     "0 secrets",
		file(strings.Repeat(secret+"\n", 9)): "9 secrets",
		file(strings.Repeat("\n", 1<<17)):    "larger",
	} {
		if _, err := alerts.NewEndpoint("http://127.0.0.1", secret, path); err == nil || !strings.Contains(err.Error(), mention) || strings.Contains(err.Error(), "hidden") {
			t.Errorf("got %v, want a mention of %q", err, mention)
		}
	}
}
