package testserver

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Authority is a private certificate authority.
type Authority struct {
	// File has its certificate in PEM.
	File string
	tb   testing.TB
	pair tls.Certificate
}

// Certificate names the PEM files of a certificate and its key.
type Certificate struct {
	File, KeyFile string
	pair          tls.Certificate
}

// NewAuthority makes an authority that nothing trusts yet.
func NewAuthority(tb testing.TB) *Authority {
	tb.Helper()
	root := sign(tb, nil, &x509.Certificate{
		Subject: pkix.Name{CommonName: "Test authority"}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	})
	return &Authority{File: root.File, tb: tb, pair: root.pair}
}

// Issue makes a certificate for one IP address, which a server or a client can show.
func (a *Authority) Issue(ip string) Certificate {
	a.tb.Helper()
	return sign(a.tb, &a.pair, &x509.Certificate{
		Subject: pkix.Name{CommonName: ip}, IPAddresses: []net.IP{net.ParseIP(ip)}, KeyUsage: x509.KeyUsageDigitalSignature,
	})
}

// clientConfig trusts the authority, and shows a certificate of its own.
func (a *Authority) clientConfig() *tls.Config {
	roots := x509.NewCertPool()
	roots.AddCert(a.pair.Leaf)
	return &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{a.Issue(loopback).pair}}
}

// sign makes a self-signed certificate if issuer is nil.
func sign(tb testing.TB, issuer *tls.Certificate, template *x509.Certificate) Certificate {
	tb.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(tb, err)
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	signed, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey)
	must(tb, err)
	encodedKey, err := x509.MarshalPKCS8PrivateKey(key)
	must(tb, err)

	dir := tb.TempDir()
	c := Certificate{File: filepath.Join(dir, "cert.pem"), KeyFile: filepath.Join(dir, "key.pem")}
	must(tb, os.WriteFile(c.File, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}), 0o600))
	must(tb, os.WriteFile(c.KeyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encodedKey}), 0o600))
	c.pair, err = tls.LoadX509KeyPair(c.File, c.KeyFile)
	must(tb, err)
	return c
}
