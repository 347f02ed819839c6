package rates

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
)

// tlsFiles is what a URL's ca_file, cert_file and key_file give. go-redis has no such parameters.
type tlsFiles struct {
	// roots is nil for the system's.
	roots             *x509.CertPool
	certFile, keyFile string
}

// takeTLSFiles removes the parameters from a URL, and checks their files.
func takeTLSFiles(u *url.URL) (tlsFiles, error) {
	query := u.Query()
	take := func(name string) string {
		defer query.Del(name)
		return query.Get(name)
	}
	caFile, files := take("ca_file"), tlsFiles{certFile: take("cert_file"), keyFile: take("key_file")}
	u.RawQuery = query.Encode()
	switch {
	case u.Scheme != "rediss" && caFile+files.certFile+files.keyFile != "":
		return files, errors.New("the Redis URL has ca_file, cert_file or key_file, so it must start with rediss")
	case (files.certFile == "") != (files.keyFile == ""):
		return files, errors.New("the Redis URL needs both cert_file and key_file, or neither")
	}
	if caFile != "" {
		pem, err := os.ReadFile(caFile)
		if err != nil {
			return files, fmt.Errorf("read the Redis URL's ca_file: %w", err)
		}
		if files.roots = x509.NewCertPool(); !files.roots.AppendCertsFromPEM(pem) {
			return files, fmt.Errorf("the Redis URL's ca_file, %s, has no certificate in PEM", caFile)
		}
	}
	_, err := files.clientCertificate(nil)
	return files, err
}

// clientCertificate reads the files for each connection, so that a renewal needs no restart.
func (f tlsFiles) clientCertificate(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
	if f.certFile == "" {
		return &tls.Certificate{}, nil
	}
	pair, err := tls.LoadX509KeyPair(f.certFile, f.keyFile)
	if err != nil {
		return nil, fmt.Errorf("read the Redis URL's cert_file and key_file: %w", err)
	}
	return &pair, nil
}

func (f tlsFiles) addTo(config *tls.Config) {
	if config != nil {
		config.RootCAs, config.GetClientCertificate = f.roots, f.clientCertificate
	}
}

// defaultDialTimeout is go-redis's, which it does not apply to every use of another dialer.
const defaultDialTimeout = 5 * time.Second

// dialer connects to any member of a Sentinel group or a cluster. config may be nil.
func dialer(config *tls.Config, timeout time.Duration) func(ctx context.Context, network, address string) (net.Conn, error) {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		host, _, err := net.SplitHostPort(address)
		if err != nil {
			return nil, err
		}
		options := &redis.Options{TLSConfig: forMember(config, host), DialTimeout: cmp.Or(timeout, defaultDialTimeout)}
		return redis.NewDialer(options)(ctx, network, address)
	}
}

// forMember accepts a certificate for the member's own host, or one for the URL's
// host that the members share. crypto/tls checks a single name, so its check is replaced.
func forMember(shared *tls.Config, host string) *tls.Config {
	if shared == nil || shared.InsecureSkipVerify || host == "" { // Verify would not check an empty name.
		return shared
	}
	config := shared.Clone()
	config.InsecureSkipVerify = true
	config.VerifyConnection = func(state tls.ConnectionState) error {
		leaf := state.PeerCertificates[0]
		options := x509.VerifyOptions{DNSName: host, Roots: shared.RootCAs, Intermediates: x509.NewCertPool()}
		if shared.ServerName != "" && leaf.VerifyHostname(shared.ServerName) == nil {
			options.DNSName = shared.ServerName
		}
		for _, intermediate := range state.PeerCertificates[1:] {
			options.Intermediates.AddCert(intermediate)
		}
		if _, err := leaf.Verify(options); err != nil {
			return &tls.CertificateVerificationError{UnverifiedCertificates: state.PeerCertificates, Err: err}
		}
		return nil
	}
	return config
}
