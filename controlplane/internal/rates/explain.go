package rates

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"
)

// failure is an error from Redis, with what to do about it if that is known.
type failure struct {
	remedy string
	cause  error
	// lasting is true if waiting will not help.
	lasting bool
}

func (f *failure) Error() string {
	cause := withoutArguments(f.cause.Error())
	if f.remedy == "" {
		return cause
	}
	return f.remedy + " (" + cause + ")"
}

func (f *failure) Unwrap() error { return f.cause }

// Redis quotes the arguments of a command that it does not know, and AUTH's are the password.
var quotedArguments = regexp.MustCompile(`, with args beginning with.*`)

func withoutArguments(message string) string { return quotedArguments.ReplaceAllString(message, "") }

// go-redis and crypto/tls have no types for these.
const (
	fromSentinels = "all sentinels specified"
	tlsAlert      = "remote error: tls:"
)

// A sign is known by its text, because an error inside a script loses its type.
type sign struct {
	texts  []string
	remedy string
}

var sentinelFaults = []sign{
	{wrongPassword, "Sentinel refused the user or password: Sentinel's go before the host, and the primary's in ?username= and ?password="},
	{[]string{"NOPERM"}, "Sentinel's user lacks a permission: give it " + sentinelRule},
	{[]string{"redis: nil"}, "Sentinel watches no primary of that name: correct ?master_name="},
	{[]string{"unknown command"}, "the server is not a Sentinel: give Sentinel's port, or leave +sentinel out of the URL"},
}

var faults = []sign{
	{[]string{"certificate signed by unknown authority"}, "the server's certificate is not trusted: give its authority as ?ca_file=PATH"},
	{[]string{"certificate is valid for", "certificate is not valid for any", "cannot validate certificate for", "legacy Common Name"},
		"the server's certificate is for another host: it must name the URL's host, or the address that Sentinel or the cluster announces"},
	{[]string{"failed to verify certificate"}, "the server's certificate is not valid: replace it, or correct this machine's clock"},
	{[]string{tlsAlert}, "the server refused the TLS handshake: if it wants a client certificate, give one that it trusts as ?cert_file=PATH&key_file=PATH"},
	{[]string{"Write commands not allowed after non deterministic"}, "the server is too old: use Redis 5.0 or later"},
	{[]string{"SELECT is not allowed in cluster mode"}, clusterRemedy},
	{[]string{"cluster support disabled"}, "the server is not part of a cluster: leave +cluster out of the URL"},
	{[]string{"DB index is out of range"}, "the server has no such database: correct the number after the host"},
	{[]string{"unknown command 'eval", "unknown command `eval"},
		"the server runs no scripts: if it is a Sentinel, write redis+sentinel://, and otherwise enable EVAL and EVALSHA"},
	{[]string{"Unknown Redis command"}, "the server has disabled a command that the scripts need: remove its rename-command"},
	{[]string{outsideReply}, outsideRemedy},
}

var (
	wrongPassword = []string{"WRONGPASS", "NOAUTH", "ERR AUTH", "invalid password", "no password is set"}
	// In a script, Redis 7.2 says the last of these, and earlier versions the one before.
	notPermitted = []string{"NOPERM", "The user executing the script", "ACL failure in script"}
	// These replies come from a server that is set up well, and is in trouble for now.
	passing = []string{
		"LOADING ", "BUSY ", "CLUSTERDOWN ", "TRYAGAIN ", "MASTERDOWN ", "NOREPLICAS ", "MISCONF ", "READONLY ",
		"MOVED ", "ASK ", "max number of clients", "the counter was lost",
	}
)

const (
	replicaRemedy = "the server is a replica: give the primary's address, or use redis+sentinel://"
	clusterRemedy = "the server is part of a cluster: put +cluster in the URL, as in redis+cluster://HOST:PORT, with no database number"
)

// explain adds the remedy to an error, and takes any password out.
func (e endpoint) explain(err error) *failure {
	var explained *failure
	if errors.As(err, &explained) {
		return explained
	}
	known := faults
	if mentions(err, fromSentinels) {
		known = slices.Concat(sentinelFaults, faults)
	}
	for _, s := range known {
		if mentions(err, s.texts...) {
			return &failure{s.remedy, err, true}
		}
	}
	var reply redis.Error
	switch {
	case mentions(err, wrongPassword...) && e.topology == sentinel:
		return &failure{"the primary refused the user or password: give them as ?username= and ?password=", err, true}
	case mentions(err, wrongPassword...):
		return &failure{"the server refused the user or password: give them as USER:PASSWORD@ before the host, percent-encoded", err, true}
	case mentions(err, notPermitted...):
		return &failure{"the user lacks a permission: " + e.aclRemedy(), err, true}
	case mentions(err, "READONLY ") && e.topology == single: // Otherwise, a failover is under way.
		return &failure{replicaRemedy, err, true}
	case mentions(err, "MOVED ") && e.topology != clustered:
		return &failure{clusterRemedy, err, true}
	case mentions(err, "OOM "):
		return &failure{"the server is out of memory: raise its maxmemory", err, false}
	}
	return &failure{"", err, errors.As(err, &reply) && !mentions(err, passing...)}
}

func mentions(err error, texts ...string) bool {
	message := withoutArguments(err.Error())
	return slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(message, text) })
}
