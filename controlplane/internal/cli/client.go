package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/proto/allot/admin/v1/adminv1connect"
)

const (
	defaultListen = "127.0.0.1:7700"
	defaultServer = "http://" + defaultListen

	serverVariable     = "ALLOT_SERVER"
	caFileVariable     = "ALLOT_CA_FILE"
	actorVariable      = "ALLOT_ACTOR"
	adminTokenVariable = "ALLOT_ADMIN_TOKEN"
	edgeTokenVariable  = "ALLOT_EDGE_TOKEN"
)

type client = adminv1connect.AdminServiceClient

// connection is what the client of any of the control plane's services is made from.
type connection struct {
	http    *http.Client
	url     string
	options connect.ClientOption
}

// remote is a command that calls the admin service.
func (a *app) remote(use, short string, run func(ctx context.Context, admin client, args []string) error) *cobra.Command {
	return &cobra.Command{
		Use:               use,
		Short:             short,
		Args:              argsOfUse,
		ValidArgsFunction: a.completeArgs,
		RunE: func(cmd *cobra.Command, args []string) error {
			admin, err := a.admin()
			if err != nil {
				return err
			}
			return run(cmd.Context(), admin, args)
		},
	}
}

func (a *app) admin() (client, error) {
	to, err := a.connect()
	if err != nil {
		return nil, err
	}
	return adminClient{
		client: adminv1connect.NewAdminServiceClient(to.http, to.url, to.options, refuseUnknownFields()),
		binary: adminv1connect.NewAdminServiceClient(to.http, to.url, to.options),
	}, nil
}

// adminClient keeps to protobuf for the calls that carry every account, which JSON would make larger and slower.
type adminClient struct {
	client
	binary client
}

func (c adminClient) ImportAccounts(ctx context.Context, request *adminv1.ImportAccountsRequest) (*adminv1.ImportAccountsResponse, error) {
	// An older control plane would skip these fields of protobuf, and make accounts
	// that are never billed, or keys that can do more than the file says.
	for _, account := range request.Accounts {
		if account.StripeCustomerId != "" || len(account.Metadata) > 0 {
			return c.client.ImportAccounts(ctx, request)
		}
		for _, key := range account.Keys {
			if key.ExpiresAt != nil || len(key.Routes) > 0 || key.Id != "" {
				return c.client.ImportAccounts(ctx, request)
			}
		}
	}
	return c.binary.ImportAccounts(ctx, request)
}

func (c adminClient) ExportAccounts(ctx context.Context, request *adminv1.ExportAccountsRequest) (*adminv1.ExportAccountsResponse, error) {
	return c.binary.ExportAccounts(ctx, request)
}

func (a *app) connect() (connection, error) {
	server := cmp.Or(a.server, a.Getenv(serverVariable), defaultServer)
	if !strings.Contains(server, "://") {
		server = "http://" + server
	}
	address, err := url.Parse(server)
	if err != nil || address.Host == "" || (address.Scheme != "http" && address.Scheme != "https") {
		return connection{}, fmt.Errorf("the server must be a URL such as %s: check %s and --server", defaultServer, serverVariable)
	}
	token := strings.TrimSpace(a.Getenv(adminTokenVariable))
	if token == "" {
		return connection{}, fmt.Errorf("no admin token: set %s to the one that allot serve was given, or printed on its first start", adminTokenVariable)
	}
	trust, err := trusted(cmp.Or(a.caFile, a.Getenv(caFileVariable)))
	if err != nil {
		return connection{}, err
	}
	actor := cmp.Or(a.Getenv(actorVariable), a.Getenv("USER"))
	sign := func(next connect.UnaryFunc) connect.UnaryFunc {
		return func(ctx context.Context, request connect.AnyRequest) (connect.AnyResponse, error) {
			ctx, cancel := context.WithTimeout(ctx, a.timeout)
			defer cancel()
			request.Header().Set("Authorization", "Bearer "+token)
			request.Header().Set("Allot-Actor", actor)
			response, err := next(ctx, request)
			return response, a.explainFailure(err, address.Redacted())
		}
	}
	return connection{
		http:    &http.Client{Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, TLSClientConfig: trust, ForceAttemptHTTP2: true}},
		url:     server,
		options: connect.WithInterceptors(connect.UnaryInterceptorFunc(sign)),
	}, nil
}

// trusted gives the system's authorities when there is no file.
func trusted(caFile string) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if caFile == "" {
		return config, nil
	}
	pem, err := os.ReadFile(caFile)
	if err != nil {
		return nil, err
	}
	if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", caFile)
	}
	return config, nil
}

// explainFailure says what to do about a call that the service never saw. The service's own
// errors already name their cause.
func (a *app) explainFailure(err error, server string) error {
	var network *net.OpError
	var certificate *tls.CertificateVerificationError
	var invalid x509.CertificateInvalidError
	switch code := connect.CodeOf(err); {
	case err == nil:
		return nil
	case code == connect.CodeUnauthenticated:
		return fmt.Errorf("%s refused the token in %s", server, adminTokenVariable)
	case code == connect.CodeDeadlineExceeded && a.onlyReads:
		return fmt.Errorf("%s did not answer within %s: it may be frozen, so ask another replica with --server", server, a.timeout)
	case code == connect.CodeCanceled && a.onlyReads:
		return errors.New("interrupted")
	case code == connect.CodeDeadlineExceeded:
		return fmt.Errorf("%s did not answer within %s: a change may still have been made", server, a.timeout)
	case code == connect.CodeCanceled:
		return errors.New("interrupted: a change may still have been made")
	case connect.IsWireError(err):
		return explainUnknownField(err, server)
	case errors.As(err, &invalid) && invalid.Reason == x509.Expired:
		return fmt.Errorf("%s: %w\nRenew its certificate, or set this machine's clock", server, invalid)
	case errors.As(err, &certificate):
		return fmt.Errorf("%s: %w\nPass the certificate's authority with --ca-file", server, certificate.Err)
	case errors.As(err, &network) && network.Op == "dial":
		return fmt.Errorf("cannot reach the control plane at %s: %w\nStart it with allot serve, or set %s to its URL", server, network.Err, serverVariable)
	case code == connect.CodeUnimplemented:
		return fmt.Errorf("no answer from a control plane at %s: %s\nCheck its address. If that is right, %w", server, messageOf(err), errOlderServer)
	}
	return fmt.Errorf("no answer from a control plane at %s: %s\nCheck that it is running, its port, and http or https", server, messageOf(err))
}

// messageOf leaves out an RPC error's code, which tells a person nothing that its message does not.
func messageOf(err error) string {
	var failure *connect.Error
	if errors.As(err, &failure) {
		return strings.Replace(err.Error(), failure.Error(), failure.Message(), 1)
	}
	return err.Error()
}

// withRetryAdvice names the idempotency key after a failure that may or may not have made the change.
func withRetryAdvice(err error, idempotencyKey string) error {
	if err == nil || isRefusal(err) {
		return err
	}
	return fmt.Errorf("%w\nTo try again without doing it twice, pass --idempotency-key %s", err, shellWord(idempotencyKey))
}

// isRefusal tells an answer that nothing was done from a failure that leaves it open.
func isRefusal(err error) bool {
	switch connect.CodeOf(err) {
	case connect.CodeInvalidArgument, connect.CodeNotFound, connect.CodeAlreadyExists, connect.CodeFailedPrecondition:
		return true
	default:
		return errors.Is(err, errOlderServer)
	}
}
