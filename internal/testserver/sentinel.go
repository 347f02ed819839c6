package testserver

import (
	"context"
	"fmt"
	"net/url"
	"strconv"
	"testing"
)

const (
	primaryName = "allot"
	// Sentinel is patient unless the primary is frozen, so that a busy machine causes no failover.
	patientMS, hastyMS = 60_000, 500
	// Sentinel gives up a failover after this many times its patience, and tries again after twice that.
	failoverFactor = 10
)

// SentinelGroup is a primary, its replica and the Sentinel that watches them.
type SentinelGroup struct {
	Primary, Replica, Sentinel *RedisServer
	frozen                     *RedisServer
}

// RedisSentinel starts a group that is ready to fail over.
func RedisSentinel(tb testing.TB) *SentinelGroup {
	tb.Helper()
	return RedisOptions{}.Sentinel(tb)
}

// Sentinel starts a group that is ready to fail over.
func (o RedisOptions) Sentinel(tb testing.TB) *SentinelGroup {
	tb.Helper()
	g := &SentinelGroup{Primary: o.Redis(tb)}
	g.Replica = o.startData(tb, 1, fmt.Sprintf("replicaof %s %d\n", g.Primary.host, g.Primary.port))
	// Sentinel learns of replicas from the primary: at once, and then only every ten seconds.
	g.Replica.await("master_link_status:up", "INFO", "replication")
	g.Sentinel = g.AddSentinel()
	return g
}

// AddSentinel starts one more Sentinel, which URL leaves out.
func (g *SentinelGroup) AddSentinel() *RedisServer {
	tb := g.Primary.tb
	tb.Helper()
	sentinel := RedisOptions{TLS: g.Primary.tls}.start(tb, 2, fmt.Sprintf(`sentinel monitor %[1]s %[2]s %[3]d 1
sentinel down-after-milliseconds %[1]s %[4]d
`, primaryName, g.Primary.host, g.Primary.port, patientMS), "--sentinel")
	// By default, a Sentinel that was kept off the CPU for 2 s does nothing for the next 30.
	sentinel.await("OK", "SENTINEL", "DEBUG", "TILT-TRIGGER", patientMS)
	sentinel.await("master-link-status:ok", "SENTINEL", "REPLICAS", primaryName)
	return sentinel
}

// URL is the value for --redis.
func (g *SentinelGroup) URL() string {
	return g.Sentinel.url("+sentinel", url.Values{"master_name": {primaryName}})
}

// AwaitReplication returns once the replica has all that the primary had at the call.
func (g *SentinelGroup) AwaitReplication() {
	tb := g.Sentinel.tb
	tb.Helper()
	want, err := g.Primary.replicationOffset(tb.Context())
	must(tb, err)
	must(tb, poll(g.Replica.process.exited, func(ctx context.Context) error {
		got, err := g.Replica.replicationOffset(ctx)
		if err == nil && got < want {
			return fmt.Errorf("the replica has %d bytes of %d", got, want)
		}
		return err
	}))
}

func (s *RedisServer) replicationOffset(ctx context.Context) (int, error) {
	info := s.client.InfoMap(ctx, "replication")
	if err := info.Err(); err != nil {
		return 0, err
	}
	return strconv.Atoi(info.Item("Replication", "master_repl_offset"))
}

// Freeze stops the primary with its connections open, and returns at once.
// Sentinel promotes the replica about two seconds later. A group can be frozen once.
func (g *SentinelGroup) Freeze() {
	g.Sentinel.tb.Helper()
	g.frozen = g.Primary
	g.frozen.Pause()
	g.setPatience(hastyMS)
}

// AwaitFailover returns once Sentinel has promoted the frozen primary's replica.
// Primary and Replica have then changed places.
func (g *SentinelGroup) AwaitFailover() {
	g.Sentinel.tb.Helper()
	if g.Primary == g.frozen {
		g.awaitPromotion()
		g.setPatience(patientMS)
	}
}

// Thaw waits for the failover, and lets the old primary run again. That takes
// itself for a primary until Sentinel demotes it, about ten seconds later.
func (g *SentinelGroup) Thaw() {
	g.Sentinel.tb.Helper()
	g.AwaitFailover()
	g.frozen.Resume()
}

// Failover has Sentinel promote the replica, and swaps Primary and Replica.
func (g *SentinelGroup) Failover() {
	g.Sentinel.tb.Helper()
	g.Sentinel.await("OK", "SENTINEL", "FAILOVER", primaryName)
	g.awaitPromotion()
}

func (g *SentinelGroup) awaitPromotion() {
	g.Sentinel.tb.Helper()
	g.Sentinel.await(strconv.Itoa(g.Replica.port), "SENTINEL", "GET-MASTER-ADDR-BY-NAME", primaryName)
	g.Primary, g.Replica = g.Replica, g.Primary
}

func (g *SentinelGroup) setPatience(ms int) {
	g.Sentinel.tb.Helper()
	g.Sentinel.await("OK", "SENTINEL", "SET", primaryName, "down-after-milliseconds", ms, "failover-timeout", failoverFactor*ms)
}
