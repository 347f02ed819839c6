package cli

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync/atomic"
	"time"
)

const certificateCheckInterval = time.Second

// certificateFiles follows a certificate and its key by reading them by name and comparing the
// bytes. That is right however they are replaced: in place, by a rename, or through a symlink.
type certificateFiles struct {
	certFile, keyFile string
	logger            *slog.Logger
	inUse             atomic.Pointer[tls.Certificate]

	// cert and key are the files of the pair in use.
	cert, key []byte
	// fault is what was last logged of the files, until they are mended.
	fault string
}

func openCertificate(certFile, keyFile string, logger *slog.Logger) (*certificateFiles, error) {
	files := &certificateFiles{certFile: certFile, keyFile: keyFile, logger: logger}
	if _, err := files.load(); err != nil {
		return nil, fmt.Errorf("--tls-cert and --tls-key: %w", err)
	}
	return files, nil
}

func (f *certificateFiles) config() *tls.Config {
	return &tls.Config{
		MinVersion:     tls.VersionTLS12,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return f.inUse.Load(), nil },
	}
}

// follow reloads until ctx ends, so that no handshake waits for a disk.
func (f *certificateFiles) follow(ctx context.Context) {
	for ticks := time.Tick(certificateCheckInterval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
			f.reload()
		}
	}
}

func (f *certificateFiles) reload() {
	switch changed, err := f.load(); {
	case err != nil && err.Error() != f.fault:
		f.fault = err.Error()
		f.logger.Warn("the TLS certificate and key cannot be loaded, so the last good pair stays in use", "fault", f.fault)
	case err == nil && (changed || f.fault != ""):
		f.fault = ""
		f.logger.Info("the TLS certificate is in use", "file", f.certFile)
	}
}

func (f *certificateFiles) load() (changed bool, err error) {
	cert, certErr := os.ReadFile(f.certFile)
	key, keyErr := os.ReadFile(f.keyFile)
	if err := errors.Join(certErr, keyErr); err != nil {
		return false, err
	}
	if f.inUse.Load() != nil && bytes.Equal(cert, f.cert) && bytes.Equal(key, f.key) {
		return false, nil
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return false, err
	}
	// Open connections would hide a bad renewal until the next proxy started. It is read again each time, in case it is only early.
	if now := time.Now(); now.After(pair.Leaf.NotAfter) || now.Before(pair.Leaf.NotBefore) {
		fault := fmt.Errorf("the certificate is valid only from %s to %s", pair.Leaf.NotBefore.Format(time.RFC3339), pair.Leaf.NotAfter.Format(time.RFC3339))
		if f.inUse.Load() != nil {
			return false, fault
		}
		f.logger.Warn("clients will refuse the TLS certificate", "fault", fault)
	}
	f.cert, f.key = cert, key
	f.inUse.Store(&pair)
	return true, nil
}
