package cli

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"log/slog"
	"math/big"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/planetest"
)

// newPair makes a self-signed certificate for 127.0.0.1, and its key.
func newPair(serial int64) (cert, key string) { return newPairUntil(serial, time.Now().Add(time.Hour)) }

func newPairUntil(serial int64, expiry time.Time) (cert, key string) {
	private := planetest.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	wanted := &x509.Certificate{SerialNumber: big.NewInt(serial), NotAfter: expiry, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return encode("CERTIFICATE", planetest.Must(x509.CreateCertificate(rand.Reader, wanted, wanted, &private.PublicKey, private))),
		encode("PRIVATE KEY", planetest.Must(x509.MarshalPKCS8PrivateKey(private)))
}

func TestTheCertificateIsFollowedHoweverItIsReplaced(t *testing.T) {
	s := newShell(t)
	// As Kubernetes mounts a secret: each file is a link through ..data, which is swapped.
	mount := func(folder string, serial int64) {
		cert, key := newPair(serial)
		planetest.Check(t, os.Mkdir(s.path(folder), 0o700))
		s.write(folder+"/cert", cert)
		s.write(folder+"/key", key)
		planetest.Check(t, os.Symlink(folder, s.path("next")))
		planetest.Check(t, os.Rename(s.path("next"), s.path("..data")))
	}
	mount("first", 1)
	for _, name := range []string{"cert", "key"} {
		planetest.Check(t, os.Symlink("..data/"+name, s.path(name)))
	}
	var log output
	files := planetest.Must(openCertificate(s.path("cert"), s.path("key"), slog.New(slog.NewTextHandler(&log, nil))))
	serves := func(when string, serial int64, warnings int) {
		t.Helper()
		files.reload()
		files.reload()
		planetest.Same(t, "the certificate "+when, planetest.Must(files.config().GetCertificate(nil)).Leaf.SerialNumber.Int64(), serial)
		planetest.Same(t, "the warnings "+when, strings.Count(log.String(), "WARN"), warnings)
	}
	serves("at first", 1, 0)
	mount("second", 2)
	serves("after a swap", 2, 0)

	cert, key := newPair(3)
	s.write("cert", cert)
	serves("beside the old key", 2, 1)
	s.write("key", key)
	serves("after a rewrite", 3, 1)

	cert, key = newPair(4)
	planetest.Check(t, os.Rename(s.write("next", key), s.path("key")))
	serves("beside a new key", 3, 2)
	planetest.Check(t, os.Remove(s.path("cert")))
	serves("without a file", 3, 3)
	planetest.Check(t, os.Rename(s.write("next", cert), s.path("cert")))
	serves("after a rename", 4, 3)
	planetest.Same(t, "renewals logged", strings.Count(log.String(), "INFO"), 3)

	cert, key = newPairUntil(5, time.Now().Add(-time.Hour))
	s.write("cert", cert)
	s.write("key", key)
	serves("beside one that has expired", 4, 4)
}

func TestServeTakesARenewedCertificate(t *testing.T) {
	s := newShell(t)
	s.env[adminTokenVariable] = "admin-token"
	oldCert, oldKey := newPair(1)
	server := s.serve("--db", s.path("allot.db"), "--tls-cert", s.write("cert", oldCert), "--tls-key", s.write("key", oldKey))
	s.ok("policy", "--ca-file", s.write("old", oldCert))

	cert, key := newPair(2)
	s.write("cert", cert)
	s.write("key", key)
	for deadline := time.After(time.Minute); !strings.Contains(server.log.String(), "the TLS certificate is in use"); {
		select {
		case <-server.log.written:
		case <-deadline:
			t.Fatalf("it was not loaded:\n%s", server.log)
		}
	}
	s.ok("policy", "--ca-file", s.path("cert"))
	s.fails("policy", "--ca-file", s.path("old"))
}

func TestServeReadsTheWebhookSecretFile(t *testing.T) {
	s := newShell(t)
	s.has(s.fails("serve", "--db", s.path("allot.db"), "--policy", policyFile, "--listen", "127.0.0.1:0",
		"--webhook-url", "http://127.0.0.1:1", "--webhook-secret-file", s.write("secrets", "short")), "--webhook-secret-file: line 1")
}
