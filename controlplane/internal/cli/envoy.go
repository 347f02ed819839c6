package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/allotproxy/allot/controlplane/internal/bootstrap"
)

type envoyFlags struct {
	upstream, upstreamCAFile string
	controlPlanes            []string
	listen, admin            string
	out, wasmPath            string
	version, policy          string
	grpc, force              bool
}

func (a *app) envoyCommand() *cobra.Command {
	var f envoyFlags
	cmd := &cobra.Command{
		Use:   "envoy",
		Short: "Write the filter and an Envoy configuration that puts it in front of your API",
		Long: `Write allot.wasm and an envoy.yaml that puts it in front of your API.

An address is a URL or HOST:PORT. A URL with a host name also sets the Host that
is asked for; otherwise your API sees the caller's. For https, Envoy checks the
certificate against this machine's authorities, or those of --upstream-ca-file
for your API and of --ca-file for the control plane.

Envoy must buffer a body that sets a price. Its buffers take 16 MiB, or with
--policy what that policy's max_body needs.`,
		Example: "  allot envoy --upstream 127.0.0.1:8080\n  allot envoy --upstream https://api.example.com --listen 0.0.0.0:10000 --out /etc/envoy",
		Args:    argsOfUse,
		RunE:    func(*cobra.Command, []string) error { return a.writeEnvoy(f) },
	}
	flags := cmd.Flags()
	flags.StringVar(&f.upstream, "upstream", "", "the `ADDRESS` of your API")
	flags.StringVar(&f.upstreamCAFile, "upstream-ca-file", "", "a PEM `FILE` of authorities to trust for an https upstream")
	flags.BoolVar(&f.grpc, "grpc", false, "speak HTTP/2 to your API, as gRPC needs")
	flags.StringVar(&f.policy, "policy", "", "the policy `FILE` whose max_body Envoy's buffers must fit")
	flags.StringArrayVar(&f.controlPlanes, "control-plane", nil, "the `ADDRESS` at which Envoy finds the control plane; repeat it for replicas (default as for --server)")
	flags.StringVar(&f.listen, "listen", "127.0.0.1:10000", "the `IP:PORT` on which Envoy takes calls")
	flags.StringVar(&f.admin, "admin", "127.0.0.1:9901", "the `IP:PORT` of Envoy's admin interface")
	flags.StringVar(&f.out, "out", ".", "the `FOLDER` to write in")
	flags.StringVar(&f.wasmPath, "wasm-path", "", "the `PATH` at which Envoy will find the filter, as in a container (default where it is written)")
	flags.StringVar(&f.version, "envoy-version", "1.35", "the oldest `VERSION` of Envoy that must accept the file, from 1.33")
	flags.BoolVar(&f.force, "force", false, "replace files that exist")
	require(cmd, "upstream")
	return cmd
}

func (a *app) writeEnvoy(f envoyFlags) error {
	dir, err := filepath.Abs(f.out)
	if err != nil {
		return err
	}
	configPath, filterPath := filepath.Join(dir, bootstrap.ConfigFile), filepath.Join(dir, bootstrap.FilterFile)
	config, err := a.envoyConfig(f)
	if err != nil {
		return err
	}
	config.Wasm = cmp.Or(f.wasmPath, filterPath)
	text, err := config.Render()
	if err != nil {
		return err
	}
	if err := bootstrap.Write(dir, text, f.force); errors.Is(err, fs.ErrExist) && !f.force {
		return fmt.Errorf("%w\nPass --force to replace both files, or choose another folder with --out", err)
	} else if err != nil {
		return err
	}
	if a.json {
		return a.printJSON(map[string]string{"config": configPath, "filter": filterPath})
	}
	return a.printTable(table{
		{fmt.Sprintf("Wrote %s and %s.", configPath, filterPath)},
		{fmt.Sprintf("With %s set, run: envoy -c %s", edgeTokenVariable, shellWord(configPath))},
	})
}

func (a *app) envoyConfig(f envoyFlags) (config bootstrap.Config, err error) {
	if config.Older, err = bootstrap.IsOlder(f.version); err != nil {
		return config, fmt.Errorf("--envoy-version: %w", err)
	}
	if config.Listen, err = bootstrap.ParseListener(f.listen); err != nil {
		return config, fmt.Errorf("--listen: %w", err)
	}
	if config.Admin, err = bootstrap.ParseListener(f.admin); err != nil {
		return config, fmt.Errorf("--admin: %w", err)
	}
	if config.Upstream, err = bootstrap.ParseCluster([]string{f.upstream}, f.upstreamCAFile); err != nil {
		return config, fmt.Errorf("--upstream: %w", err)
	}
	config.Upstream.GRPC = f.grpc
	if f.policy != "" {
		policy, err := loadPolicy(f.policy)
		if err != nil {
			return config, err
		}
		config.MaxBody = policy.MaxBodyBytes
	}
	planes, caFile := f.controlPlanes, a.caFile
	if len(planes) == 0 {
		planes = []string{cmp.Or(a.server, a.Getenv(serverVariable), defaultServer)}
	}
	if strings.HasPrefix(planes[0], "https://") {
		caFile = cmp.Or(caFile, a.Getenv(caFileVariable))
	}
	if config.ControlPlane, err = bootstrap.ParseCluster(planes, caFile); err != nil {
		return config, fmt.Errorf("the control plane's address: %w", err)
	}
	return config, nil
}

var bareWord = regexp.MustCompile(`^[\w./-]+$`)

// shellWord quotes text for a command that is printed to be pasted.
func shellWord(text string) string {
	if bareWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
