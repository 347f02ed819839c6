package rates

import (
	"slices"
	"strings"
	"testing"

	"github.com/allotproxy/allot/controlplane/internal/lend"
	"github.com/allotproxy/allot/internal/testserver"
)

func TestFrozenPrimaryIsReplaced(t *testing.T) {
	serial(t)
	group := testserver.RedisOptions{TLS: testserver.NewAuthority(t)}.Sentinel(t)
	setUser(t, group.Primary, "allot", leastRule)
	setUser(t, group.Replica, "allot", leastRule)
	setUser(t, group.Sentinel, "watcher", sentinelRule)
	url := as("watcher", group.URL()) + "&username=allot&password=" + password
	refused(t, strings.Replace(url, "master_name=allot", "master_name=other", 1), "master_name")
	refused(t, strings.Replace(url, "watcher", "nobody", 1), "Sentinel refused")
	refused(t, url+"x", "the primary refused")
	refused(t, group.Sentinel.URL(), "redis+sentinel://")

	store := started(t, url+"&read_timeout=1h") // Only the store's own time-out can end a call.
	id := identity(t, store)
	r := liveRig(t, store, bucketOf(10*one, month))
	retry(t, store, r.batch("a", 4*one, exactly(2*one)))
	group.AwaitReplication()
	says(t, group.Sentinel.Client().ClientList(t.Context()).Val(), "user=watcher")
	eventually(t, "a subscription to failovers", func() bool {
		return strings.Contains(group.Sentinel.Client().ClientList(t.Context()).Val(), " sub=2 ")
	})

	// Sentinel is patient until Freeze, so the failure cannot come too late to be seen.
	group.Primary.Pause()
	batch := r.batch("a", 2*one, lend.Demand{Least: one, Need: 10 * one})
	failsFast(t, store, batch)
	group.Freeze()
	resumed := retry(t, store, batch)
	near(t, "used", resumed.Used, 6*one)
	near(t, "held", resumed.Held, 4*one)

	// The old primary takes writes again, and has not heard of that lease.
	group.Thaw()
	equal(t, "lent after the thaw", retry(t, store, r.batch("b", 0, exactly(one))).Held, 0)
	equal(t, "identity", identity(t, store), id)
}

func TestFailoverForgetsOnlyWhatWasNotReplicated(t *testing.T) {
	serial(t)
	group := testserver.RedisSentinel(t)
	store := started(t, group.URL())
	r := liveRig(t, store, windowOf(10*one, month))
	retry(t, store, r.batch("a", 3*one, lend.Demand{}))
	group.AwaitReplication()

	// With a wrong password, the replica cannot connect again.
	must(t, group.Replica.Client().ConfigSet(t.Context(), "masterauth", "wrong").Err())
	must(t, group.Replica.Client().ClientKillByFilter(t.Context(), "TYPE", "master").Err())
	equal(t, "lent and not replicated", retry(t, store, r.batch("a", 0, exactly(7*one))).Held, 7*one)
	group.Failover()
	group.Replica.Kill()

	equal(t, "lent again", retry(t, store, r.batch("b", 0, lend.Demand{Need: 10 * one})).Held, 7*one)
	late := retry(t, store, r.batch("a", 2*one, lend.Demand{Keep: 5 * one}))
	equal(t, "use once the forgotten lease is reported", late.Used, 5*one)
	equal(t, "kept of the forgotten lease", late.Held, 0)
}

// A machine that freezes takes its Sentinel with it.
func TestFrozenSentinelIsReplaced(t *testing.T) {
	serial(t)
	group := testserver.RedisOptions{TLS: testserver.NewAuthority(t)}.Sentinel(t)
	spare := group.AddSentinel()
	spare.Kill() // So that the client chooses the first.
	store := started(t, group.URL()+"&dial_timeout=1s&read_timeout=1s&addr="+spare.Addr())
	spare.Start()
	group.Sentinel.Pause()
	must(t, group.Primary.Client().ClientKillByFilter(t.Context(), "TYPE", "normal").Err())
	counts(t, store, "acme")
}

func TestFrozenShardIsReplaced(t *testing.T) {
	serial(t)
	cluster := testserver.RedisCluster(t)
	servers := slices.Clone(cluster.Shards)
	r := liveRig(t, nil, bucketOf(10*one, month))
	key := counterKey(&r.counter)
	home := slices.IndexFunc(servers, func(s *testserver.RedisServer) bool { return s.Client().Exists(t.Context(), key).Err() == nil })
	primary := servers[home]
	replica := cluster.AddReplica(primary)
	for _, server := range append(servers, replica) {
		setUser(t, server, "allot", leastRule+" "+clusterRule)
	}
	store := started(t, as("allot", cluster.URL())+"&read_timeout=1s") // Reloading the slots may ask the frozen node first.
	retry(t, store, r.batch("a", 4*one, exactly(2*one)))
	eventually(t, "replication", func() bool {
		offset := func(s *testserver.RedisServer) string {
			return s.Client().InfoMap(t.Context(), "replication").Item("Replication", "master_repl_offset")
		}
		return offset(replica) == offset(primary)
	})

	primary.Pause()
	batch := r.batch("a", 2*one, lend.Demand{Least: one, Need: 10 * one})
	failsFast(t, store, batch)
	// The cluster's own election would take its node time-out, 15 s.
	must(t, replica.Client().Do(t.Context(), "CLUSTER", "FAILOVER", "TAKEOVER").Err())
	resumed := retry(t, store, batch)
	near(t, "used", resumed.Used, 6*one)
	near(t, "held", resumed.Held, 4*one)
}
