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

// Cluster is a Redis Cluster without replicas.
type Cluster struct {
	Shards []*RedisServer
}

// RedisCluster starts three shards that share the slots evenly.
func RedisCluster(tb testing.TB) *Cluster {
	tb.Helper()
	return RedisOptions{}.Cluster(tb)
}

// Cluster starts three shards that share the slots evenly.
func (o RedisOptions) Cluster(tb testing.TB) *Cluster {
	tb.Helper()
	c := &Cluster{}
	for i := range clusterShards {
		busPort := FreePort(tb)
		shard := o.startData(tb, i, fmt.Sprintf("cluster-enabled yes\ncluster-port %d\n", busPort))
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

// URL is the value for --redis.
func (c *Cluster) URL() string {
	query := url.Values{}
	for _, shard := range c.Shards[1:] {
		query.Add("addr", shard.Addr())
	}
	return c.Shards[0].url("+cluster", query)
}
