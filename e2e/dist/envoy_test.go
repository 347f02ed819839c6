package dist

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"connectrpc.com/grpchealth"

	"github.com/allotproxy/allot/e2e/internal/harness"
)

func TestFilesAreReplacedOnlyByForce(t *testing.T) {
	t.Parallel()
	for _, mine := range []string{"envoy.yaml", "allot.wasm"} {
		u := newUser(t, harness.Build(t, "bin/allot"))
		harness.Must(t, os.WriteFile(filepath.Join(u.dir, mine), []byte("mine"), 0o600))
		fail(t, u.command(u.program, "envoy", "--upstream", "127.0.0.1:8080"), mine+": file already exists\nPass --force")
		if files, _ := os.ReadDir(u.dir); len(files) != 1 || string(read(t, u.dir, mine)) != "mine" {
			t.Errorf("a refused command changed the folder: %v", files)
		}
		u.allot("envoy", "--upstream", "127.0.0.1:8080", "--force", "--wasm-path", "bin/allot.wasm")
		if !bytes.HasPrefix(read(t, u.dir, "allot.wasm"), []byte("\x00asm")) || !bytes.Equal(read(t, u.dir, "envoy.yaml"), read(t, harness.Path("envoy.yaml"))) {
			t.Error("with the default addresses, the files should be the filter and the repository's envoy.yaml")
		}
	}
}

func TestCompletionInBash(t *testing.T) {
	t.Parallel()
	u := newUser(t, harness.Build(t, "bin/allot"))
	// The first line is all that the script needs of the bash-completion package.
	const script = `_init_completion() { words=("${COMP_WORDS[@]}") cword=$COMP_CWORD cur=${COMP_WORDS[COMP_CWORD]}; }
		source /dev/stdin <<<"$(allot completion bash)"
		COMP_WORDS=($1); COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
		__start_allot; echo "${COMPREPLY[*]}"`
	for typed, want := range map[string]string{"allot env": "envoy", "allot envoy --envoy-v": "--envoy-version"} {
		harness.Must(t, harness.Equal("the completion of "+typed, succeed(t, u.command("bash", "-c", script, "bash", typed)), want))
	}
}

// identity is a self-signed certificate for one host name.
type identity struct {
	certificate, key []byte
	tls              *tls.Config
}

func newIdentity(t *testing.T, host string) *identity {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	harness.Must(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, DNSNames: []string{host},
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	signed, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	harness.Must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	harness.Must(t, err)
	return &identity{
		certificate: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}),
		key:         pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}),
		// Without tickets, each connection shows its certificate.
		tls: &tls.Config{
			Certificates: []tls.Certificate{{Certificate: [][]byte{signed}, PrivateKey: key}}, SessionTicketsDisabled: true, NextProtos: []string{"h2", "http/1.1"},
		},
	}
}

// Each Envoy takes seconds to start, so it has host names, TLS and a large max_body all at once.
func TestGeneratedConfiguration(t *testing.T) {
	t.Parallel()
	t.Run("pinned", func(t *testing.T) { testGenerated(t, harness.EnvoyBinary(t), "--grpc") })
	t.Run("old", func(t *testing.T) { testGenerated(t, oldEnvoy(t), "--envoy-version", "1.33") })
}

func testGenerated(t *testing.T, envoy string, flags ...string) {
	t.Helper()
	t.Parallel()
	grpc, older := slices.Contains(flags, "--grpc"), slices.Contains(flags, "--envoy-version")
	u := newUser(t, harness.Build(t, "bin/allot"))
	plane, api := newIdentity(t, "localhost"), newIdentity(t, "localhost")
	otherHost, untrusted := newIdentity(t, "other.example.com"), newIdentity(t, "localhost")
	for name, content := range map[string][]byte{
		"plane.pem": plane.certificate, "plane.key": plane.key, "api, #1.pem": slices.Concat(api.certificate, otherHost.certificate),
	} {
		harness.Must(t, os.WriteFile(filepath.Join(u.dir, name), content, 0o600))
	}
	u.env = append(u.env, "ALLOT_CA_FILE=plane.pem")
	u.serve("https://localhost", "max_body: 32 MiB\n", "--tls-cert", "plane.pem", "--tls-key", "plane.key")

	var shown atomic.Pointer[identity]
	shown.Store(api)
	mux := http.NewServeMux()
	mux.Handle(grpchealth.NewHandler(grpchealth.NewStaticChecker()))
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		// Where headers are not held, an answer that comes before the body is priced is refused.
		if _, err := io.Copy(io.Discard, r.Body); err == nil {
			fmt.Fprint(w, r.TLS.ServerName, " ", r.Host, " ", r.ProtoMajor)
		}
	})
	upstream := httptest.NewUnstartedServer(mux)
	upstream.EnableHTTP2 = true
	upstream.TLS = &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return shown.Load().tls, nil }}
	upstream.Config.SetKeepAlivesEnabled(false)
	upstream.StartTLS()
	t.Cleanup(upstream.Close)
	host := strings.Replace(upstream.Listener.Addr().String(), "127.0.0.1", "localhost", 1)

	client, log := u.proxy(envoy, append(flags, "--policy", "policy.yaml", "--upstream", "https://"+host, "--upstream-ca-file", "api, #1.pem", "--out", `it's "é": {a} #1\n`)...)
	u.meter(client)
	u.sendLargestBody(client, 32<<20)
	protocol := " 1"
	if grpc {
		u.callOverGRPC(client)
		protocol = " 2"
	}
	harness.Must(t, harness.Equal("the names and the protocol", client.Want(t, http.StatusOK, "GET /health", "").Body, "localhost "+host+protocol))
	for _, wrong := range []*identity{otherHost, untrusted} {
		shown.Store(wrong)
		upstream.CloseClientConnections()
		client.Want(t, http.StatusServiceUnavailable, "GET /health", "")
	}
	harness.Eventually(t, func() error {
		logged := read(t, log)
		return harness.Equal("that the access log has the path, without its query, and the cost",
			bytes.Contains(logged, []byte(`"path":"/v1/items/1"`)) && bytes.Contains(logged, []byte(`"cost":"credits=0.5"`)), true)
	})
	if logged := read(t, log); !older && bytes.Contains(logged, []byte("deprecated")) {
		t.Errorf("the configuration uses something deprecated:\n%s", logged)
	}
}
