package rates

// The least ACL rules. A test holds docs/redis.md to them.
const (
	keyRule      = "~allot:* " + levelKeyRule
	levelKeyRule = "~" + levelKeyPrefix + "allot:*"
	commandRule  = "+eval +evalsha +time +get +set +del +pexpire +hget +hset +hdel +zadd +zrem +zrangebyscore"
	clusterRule  = "+cluster|slots +asking"
	sentinelRule = "+sentinel|get-master-addr-by-name +sentinel|sentinels +subscribe +ping &+switch-master &+replica-reconf-done"
)

func (e endpoint) aclRemedy() string {
	remedy := "its ACL needs " + keyRule + " " + commandRule
	if e.topology == clustered {
		return remedy + " " + clusterRule + " on every node"
	}
	return remedy + ", and +select for a database other than 0"
}
