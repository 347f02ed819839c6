package rates

import (
	"fmt"
	"os"
	"testing"

	"github.com/allotproxy/allot/internal/testserver"
)

func TestTLS(t *testing.T) {
	serial(t)
	authority, stranger := testserver.NewAuthority(t), testserver.NewAuthority(t)
	server := testserver.RedisOptions{TLS: authority}.Redis(t)
	counts(t, started(t, server.URL()), "acme")
	started(t, "rediss://"+server.Addr()+"?skip_verify=true")

	refused(t, "rediss://:s3cret@"+server.Addr(), "ca_file")
	refused(t, "rediss://"+server.Addr()+"?ca_file="+stranger.File, "ca_file")
	refused(t, "rediss+cluster://"+server.Addr()+"?ca_file="+stranger.File, "ca_file")
	refused(t, "redis://:s3cret@"+server.Addr(), "expects TLS")
	refused(t, "rediss://"+testserver.Redis(t).Addr()+"?dial_timeout=100ms&max_retries=-1", "does not use TLS")
	show(t, server, authority.Issue("127.0.0.9"))
	refused(t, server.URL(), "for another host", "127.0.0.9")
}

// show changes a server's certificate.
func show(t *testing.T, server *testserver.RedisServer, c testserver.Certificate) {
	t.Helper()
	must(t, server.Client().Do(t.Context(), "CONFIG", "SET", "tls-cert-file", c.File, "tls-key-file", c.KeyFile).Err())
}

func TestClientCertificate(t *testing.T) {
	serial(t)
	authority := testserver.NewAuthority(t)
	server := testserver.RedisOptions{TLS: authority, Config: "tls-auth-clients yes"}.Redis(t)
	own := testserver.NewAuthority(t).Issue("127.0.0.1")
	url := fmt.Sprintf("%s&cert_file=%s&key_file=%s", server.URL(), own.File, own.KeyFile)
	refused(t, server.URL(), "cert_file")
	refused(t, url, "cert_file")

	running := openPatient(t, url)
	renewed := authority.Issue("127.0.0.1")
	must(t, os.Rename(renewed.File, own.File))
	must(t, os.Rename(renewed.KeyFile, own.KeyFile))
	counts(t, running, "acme")
	started(t, url)
}

func TestCertificatesBehindSentinel(t *testing.T) {
	serial(t)
	authority := testserver.NewAuthority(t)
	group := testserver.RedisOptions{TLS: authority}.Sentinel(t)
	counts(t, started(t, group.URL()), "own")
	const urlHost, primaryHost, replicaHost = "127.0.0.4", "127.0.0.2", "127.0.0.3"
	show(t, group.Primary, authority.Issue(urlHost))
	counts(t, started(t, group.URL()), "shared")
	show(t, group.Primary, authority.Issue(replicaHost))
	refused(t, group.URL(), "for another host", primaryHost)
	show(t, group.Primary, testserver.NewAuthority(t).Issue(primaryHost))
	refused(t, group.URL(), "ca_file")
}
