package main

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"

	_ "modernc.org/sqlite"

	"github.com/allotproxy/allot/e2e/internal/child"
	"github.com/allotproxy/allot/shared/amount"
)

const (
	adminToken = "benchmark-admin-token-0123456789"
	edgeToken  = "benchmark-edge-token-01234567890"
)

// plane is `allot serve` on a fresh SQLite file.
type plane struct {
	*child.Process
	address netip.AddrPort
	ledger  *sql.DB
}

func keyOf(account int) string { return fmt.Sprintf("benchmark-key-%d", account) }

func startPlane(ctx context.Context, dir string, w workload) (*plane, error) {
	spare, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	p := &plane{address: netip.MustParseAddrPort(spare.Addr().String())}
	spare.Close()
	policyFile, database := filepath.Join(dir, "policy.yaml"), filepath.Join(dir, "ledger.db")
	if err := os.WriteFile(policyFile, w.policy(), 0o600); err != nil {
		return nil, err
	}
	serve := p.command(ctx, "serve", "--policy", policyFile, "--db", database, "--listen", p.address.String())
	if p.Process, err = child.Start(serve, filepath.Join(dir, "allot.log")); err != nil {
		return nil, err
	}
	err = p.Await(ctx, func() error { return child.Healthy(ctx, "http://"+p.address.String()+"/healthz") })
	const perImport = 100_000
	for first := 1; err == nil && first <= w.accounts; first += perImport {
		err = p.addAccounts(ctx, w.plan(), first, min(first+perImport-1, w.accounts))
	}
	if err == nil {
		p.ledger, err = sql.Open("sqlite", "file:"+database+"?mode=ro&_pragma=busy_timeout(5000)")
	}
	if err != nil {
		p.Kill()
		return nil, err
	}
	return p, nil
}

func (p *plane) command(ctx context.Context, args ...string) *exec.Cmd {
	command := exec.CommandContext(ctx, "bin/allot", args...)
	command.Env = append(os.Environ(),
		"ALLOT_SERVER=http://"+p.address.String(), "ALLOT_ADMIN_TOKEN="+adminToken, "ALLOT_EDGE_TOKEN="+edgeToken, "ALLOT_STRIPE_KEY=")
	return command
}

func (p *plane) addAccounts(ctx context.Context, plan string, first, last int) error {
	rows := bytes.NewBufferString("account,plan,key\n")
	for i := first; i <= last; i++ {
		fmt.Fprintf(rows, "account-%d,%s,%s\n", i, plan, keyOf(i))
	}
	command := p.command(ctx, "account", "import", "-")
	command.Stdin = rows
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("import: %w: %s", err, output)
	}
	return nil
}

// billed is the whole ledger in units. The admin API would take seconds to add up so many accounts.
func (p *plane) billed(ctx context.Context) (int64, error) {
	var used amount.Amount
	err := p.ledger.QueryRowContext(ctx, "SELECT coalesce(sum(used), 0) FROM counters WHERE key_id = 0").Scan(&used)
	return used.Ceil(), err
}

func (p *plane) stop() {
	p.ledger.Close()
	p.Stop()
}
