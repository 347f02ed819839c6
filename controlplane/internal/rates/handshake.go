package rates

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"time"
)

const handshakeTimeout = 2 * time.Second

// findTLSFault looks for a disagreement over TLS. To a client that is a closed or
// silent connection, just like an outage. It returns nil if it finds none.
func (e endpoint) findTLSFault(ctx context.Context) error {
	if e.tls == nil {
		var untrusted *tls.CertificateVerificationError
		if err := e.greet(ctx, &tls.Config{}); err == nil || errors.As(err, &untrusted) || isTLSAlert(err) {
			return errors.New("the server expects TLS: start the URL with rediss")
		}
		return nil
	}
	if e.greet(ctx, nil) == nil {
		return errors.New("the server does not use TLS on this port: give its tls-port, or start the URL with redis")
	}
	if err := e.greet(ctx, e.tls); isTLSAlert(err) {
		return e.explain(err)
	}
	return nil
}

// greet returns nil if the server answers as Redis does. It sends no password.
func (e endpoint) greet(ctx context.Context, config *tls.Config) error {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	conn, err := dialer(config, handshakeTimeout)(ctx, "tcp", e.address)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	// A server that refuses our certificate may have hung up already. Its reason is still there to read.
	_, _ = io.WriteString(conn, "PING\r\n")
	var first [1]byte
	if _, err := io.ReadFull(conn, first[:]); err != nil {
		return err
	}
	if first[0] != '+' && first[0] != '-' {
		return errors.New("the answer is not Redis's")
	}
	return nil
}

func isTLSAlert(err error) bool { return err != nil && mentions(err, tlsAlert) }
