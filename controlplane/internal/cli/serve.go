package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/allotproxy/allot/controlplane/server"
)

// shutdownGrace is how long calls in progress may take to finish.
const shutdownGrace = 10 * time.Second

type serveFlags struct {
	options             server.Options
	listen              string
	certFile, keyFile   string
	logFormat, logLevel string
}

func (a *app) serveCommand() *cobra.Command {
	var f serveFlags
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Run the control plane",
		Long: "Run the control plane.\n\nIts tokens come from " + adminTokenVariable + " and " + edgeTokenVariable + `. One that is not
set is made on the first start, printed once, and works from then on.`,
		Example: "  allot serve --policy policy.yaml --db allot.db",
		Args:    argsOfUse,
		RunE:    func(cmd *cobra.Command, _ []string) error { return a.serve(cmd.Context(), f) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.options.PolicyFile, "policy", "", "the policy `FILE`, which is reloaded when it changes")
	flags.StringVar(&f.options.Database, "db", "", "the `PATH` of a SQLite file, or a postgres:// URL")
	flags.StringVar(&f.options.Redis, "redis", "", "the `URL` of the Redis in which replicas share rate limits")
	flags.StringVar(&f.options.WebhookURL, "webhook-url", "", "send webhooks to this `URL`, signed with $"+webhookSecretVariable)
	flags.StringVar(&f.options.WebhookSecretFile, "webhook-secret-file", "", "sign webhooks with each secret in this `FILE`, which is reloaded when it changes")
	flags.StringVar(&f.listen, "listen", defaultListen, "the `ADDRESS` to serve on")
	flags.StringVar(&f.certFile, "tls-cert", "", "serve https with the certificate chain in this PEM `FILE`, which is reloaded when it changes")
	flags.StringVar(&f.keyFile, "tls-key", "", "the PEM `FILE` of the certificate's private key")
	flags.StringVar(&f.logFormat, "log-format", "", "text or json (default json under --json, else text)")
	flags.StringVar(&f.logLevel, "log-level", "info", "debug, info, warn or error")
	stripeFlags(cmd, &f.options)
	require(cmd, "policy", "db")
	cmd.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	return cmd
}

func (a *app) serve(ctx context.Context, f serveFlags) (err error) {
	logger, err := a.newLogger(f.logFormat, f.logLevel)
	if err != nil {
		return err
	}
	web := newHTTPServer(logger)
	var certificate *certificateFiles
	if f.certFile != "" {
		if certificate, err = openCertificate(f.certFile, f.keyFile, logger); err != nil {
			return err
		}
		web.TLSConfig = certificate.config()
	}
	// The port comes first, so that a start that cannot have it makes no database and no tokens.
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", f.listen)
	if err != nil {
		return fmt.Errorf("%w\nChoose another address with --listen", err)
	}
	defer listener.Close()

	f.options.Logger, f.options.ShowToken = logger, a.showToken
	f.options.AdminToken = strings.TrimSpace(a.Getenv(adminTokenVariable))
	f.options.EdgeToken = strings.TrimSpace(a.Getenv(edgeTokenVariable))
	f.options.WebhookSecret = strings.TrimSpace(a.Getenv(webhookSecretVariable))
	f.options.StripeKey = strings.TrimSpace(a.Getenv(stripeKeyVariable))
	plane, err := server.Open(ctx, f.options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, plane.Close()) }()
	web.Handler = plane.Handler()

	ctx, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	var runErr, serveErr error
	running.Go(func() {
		defer stop()
		runErr = plane.Run(ctx)
	})
	running.Go(func() {
		defer stop()
		serveErr = serveHTTP(web, listener, logger)
	})
	if certificate != nil {
		running.Go(func() { certificate.follow(ctx) })
	}
	<-ctx.Done()
	logger.Info("shutting down")
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if web.Shutdown(grace) != nil {
		logger.Warn("ending calls that did not finish in time")
		_ = web.Close()
	}
	running.Wait()
	return errors.Join(runErr, serveErr)
}

func newHTTPServer(logger *slog.Logger) *http.Server {
	web := &http.Server{
		Protocols:         new(http.Protocols),
		ReadHeaderTimeout: 10 * time.Second,
		// These two leave room for a proxy's long poll, and for the largest import.
		ReadTimeout:  5 * time.Minute,
		WriteTimeout: 10 * time.Minute,
		// Longer than Envoy's hour, so that it never sends on a connection as we close it.
		IdleTimeout:    65 * time.Minute,
		MaxHeaderBytes: 64 << 10,
		ErrorLog:       slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	web.Protocols.SetHTTP1(true)
	web.Protocols.SetHTTP2(true)
	web.Protocols.SetUnencryptedHTTP2(true)
	return web
}

func serveHTTP(web *http.Server, listener net.Listener, logger *slog.Logger) (err error) {
	if web.TLSConfig == nil {
		logger.Info("serving", "url", "http://"+listener.Addr().String(), "version", buildVersion())
		err = web.Serve(listener)
	} else {
		logger.Info("serving", "url", "https://"+listener.Addr().String(), "version", buildVersion())
		err = web.ServeTLS(listener, "", "")
	}
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

func (a *app) newLogger(format, level string) (*slog.Logger, error) {
	var least slog.Level
	if err := least.UnmarshalText([]byte(level)); err != nil {
		return nil, fmt.Errorf("--log-level is debug, info, warn or error, not %q", level)
	}
	options := &slog.HandlerOptions{Level: least}
	switch {
	case format == "json", format == "" && a.json:
		return slog.New(slog.NewJSONHandler(a.Stderr, options)), nil
	case format == "text", format == "":
		return slog.New(slog.NewTextHandler(a.Stderr, options)), nil
	}
	return nil, fmt.Errorf("--log-format is text or json, not %q", format)
}

// showToken goes round the logger, whose lines are shipped and kept.
func (a *app) showToken(service, token string) error {
	variable := map[string]string{"admin": adminTokenVariable, "edge": edgeTokenVariable}[service]
	if a.json {
		return a.printJSON(map[string]string{variable: token})
	}
	_, err := fmt.Fprintf(a.Stdout, "# The new %s token. It is not shown again.\nexport %s=%s\n", service, variable, token)
	return err
}
