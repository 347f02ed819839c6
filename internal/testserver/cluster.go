package testserver

import (
	"fmt"
	"net/url"
	"testing"
)

const (
	clusterShards = 3
	clusterSlots  = 16384
)

// Cluster is a Redis Cluster, which starts without replicas.
type Cluster struct {
	Shards  []*RedisServer
	options RedisOptions
}

// RedisCluster starts three shards that share the slots evenly.
func RedisCluster(tb testing.TB) *Cluster {
	tb.Helper()
	return RedisOptions{}.Cluster(tb)
}

// Cluster starts three shards that share the slots evenly.
func (o RedisOptions) Cluster(tb testing.TB) *Cluster {
	tb.Helper()
	c := &Cluster{options: o}
	for i := range clusterShards {
		shard, busPort := o.startNode(tb, i)
		shard.await("OK", "CLUSTER", "SET-CONFIG-EPOCH", i+1)
		shard.await("OK", "CLUSTER", "ADDSLOTSRANGE", i*clusterSlots/clusterShards, (i+1)*clusterSlots/clusterShards-1)
		for _, earlier := range c.Shards {
			earlier.await("OK", "CLUSTER", "MEET", shard.host, shard.port, busPort)
		}
		c.Shards = append(c.Shards, shard)
	}
	for _, shard := range c.Shards {
		shard.await("cluster_state:ok", "CLUSTER", "INFO")
	}
	return c
}

func (o RedisOptions) startNode(tb testing.TB, member int) (node *RedisServer, busPort int) {
	tb.Helper()
	busPort = FreePort(tb)
	return o.startData(tb, member, fmt.Sprintf("cluster-enabled yes\ncluster-port %d\n", busPort)), busPort
}

// AddReplica gives a shard a replica, and returns once that has the shard's data.
func (c *Cluster) AddReplica(shard *RedisServer) *RedisServer {
	tb := shard.tb
	tb.Helper()
	replica, busPort := c.options.startNode(tb, clusterShards)
	for _, other := range c.Shards {
		other.await("OK", "CLUSTER", "MEET", replica.host, replica.port, busPort)
	}
	id, err := shard.client.ClusterMyID(tb.Context()).Result()
	must(tb, err)
	replica.await("OK", "CLUSTER", "REPLICATE", id)
	replica.await("master_link_status:up", "INFO", "replication")
	for _, voter := range c.Shards {
		voter.await(replica.Addr(), "CLUSTER", "REPLICAS", id)
	}
	return replica
}

// URL is the value for --redis.
func (c *Cluster) URL() string {
	query := url.Values{}
	for _, shard := range c.Shards[1:] {
		query.Add("addr", shard.Addr())
	}
	return c.Shards[0].url("+cluster", query)
}
