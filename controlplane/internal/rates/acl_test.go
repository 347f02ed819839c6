package rates

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/internal/testserver"
)

const (
	leastRule    = keyRule + " " + commandRule
	confinedRule = "~allot:* " + commandRule + " +scan"
)

func setUser(t *testing.T, server *testserver.RedisServer, name, rule string) {
	t.Helper()
	words := []any{"ACL", "SETUSER", name, "reset", "on", ">" + password}
	for word := range strings.FieldsSeq(rule) {
		words = append(words, word)
	}
	must(t, server.Client().Do(t.Context(), words...).Err())
}

func as(name, url string) string { return strings.Replace(url, "://", "://"+name+":"+password+"@", 1) }

// userURL makes a new user.
func userURL(t *testing.T, server *testserver.RedisServer, rule string) string {
	t.Helper()
	name := rand.Text()
	setUser(t, server, name, rule)
	return as(name, server.URL())
}

func TestManualHasTheRules(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/redis.md")
	must(t, err)
	for _, rule := range []string{" " + leastRule + "\n", "`" + clusterRule + "`", "`" + sentinelRule + "`"} {
		if !strings.Contains(strings.ReplaceAll(string(manual), `\|`, "|"), rule) {
			t.Errorf("the manual lacks %q", rule)
		}
	}
}

func TestRuleHasEveryCommandOfTheScripts(t *testing.T) {
	files, err := filepath.Glob("lua/*.lua")
	must(t, err)
	call := regexp.MustCompile(`redis\.call\('(\w+)'`)
	for _, file := range files {
		source, err := os.ReadFile(file)
		must(t, err)
		for _, match := range call.FindAllStringSubmatch(string(source), -1) {
			equal(t, file+" may use "+match[1], slices.Contains(strings.Fields(commandRule), "+"+strings.ToLower(match[1])), true)
		}
	}
}

func TestLeastRule(t *testing.T) {
	serial(t)
	server := testserver.Redis(t)
	store := started(t, userURL(t, server, leastRule))
	counts(t, store, "acme")
	eventually(t, "a ping", func() bool { return store.Ping(t.Context()) == nil })

	// The scripts are cached by now, so a lack of EVAL would not show in their use.
	words := strings.Fields(leastRule)
	for i, word := range words {
		lack := "the user lacks " + word + ":"
		switch word {
		case "~allot:*":
			lack = "its ACL needs " + keyRule
		case levelKeyRule:
			lack = "add " + levelKeyRule
		case "+eval", "+evalsha":
			lack = "'" + word[1:] + "'"
		}
		refused(t, userURL(t, server, strings.Join(slices.Delete(slices.Clone(words), i, i+1), " ")), lack)
	}
	refused(t, userURL(t, server, leastRule+" -hdel -zrem"), "lacks +hdel +zrem:")
	refused(t, userURL(t, server, leastRule)+"/1", "'select'", "+select")
	counts(t, started(t, userURL(t, server, leastRule+" +select")+"/1"), "acme")
}

func TestClusterWithTLSAndLeastRule(t *testing.T) {
	serial(t)
	cluster := testserver.RedisOptions{TLS: testserver.NewAuthority(t)}.Cluster(t)
	const rule = leastRule + " " + clusterRule
	user := func(rules ...string) string {
		name := rand.Text()
		for i, shard := range cluster.Shards {
			setUser(t, shard, name, rules[min(i, len(rules)-1)])
		}
		return as(name, cluster.URL())
	}
	confined := started(t, user(confinedRule+" "+clusterRule))
	store := started(t, user(rule))
	equal(t, "warnings", len(store.Warnings()), 0)
	for i := range 12 {
		counts(t, store, strconv.Itoa(i))
		counts(t, confined, "confined"+strconv.Itoa(i))
	}
	equal(t, "identity", identity(t, store), identity(t, confined))

	refused(t, user(leastRule), "+cluster|slots")
	refused(t, user(rule, rule, rule+" -zrem"), "lacks +zrem:")
	says(t, strings.Join(started(t, user(rule+" -asking")).Warnings(), "\n"), "+asking")
	for _, shard := range cluster.Shards {
		refused(t, userURL(t, shard, leastRule), "redis+cluster://")
	}
}

func TestConfinedUserCounts(t *testing.T) {
	serial(t)
	server := testserver.Redis(t)
	url := userURL(t, server, "~allot:* +@all")
	counts(t, started(t, url), "acme")
	counts(t, started(t, userURL(t, server, confinedRule)), "other")

	// A replica with the wider rule shares the bucket, and leaves it confined.
	r := liveRig(t, openPatient(t, url), bucketOf(10*one, month))
	r.counter.Account = "shared"
	equal(t, "confined calls", r.admitted(4), 4)
	r.store = openPatient(t, server.URL())
	equal(t, "wider calls", r.admitted(4), 4)
	r.store = openPatient(t, url)
	equal(t, "the rest", r.admitted(4), 2)
	equal(t, "keys outside allot:", len(server.Client().Keys(t.Context(), "rate:*").Val()), 0)
	equal(t, "what the first release reads", server.Client().HGet(t.Context(), counterKey(&r.counter), "counter").Val(), confinedMark)
}

func TestConfinedBucketRefills(t *testing.T) {
	server := testserver.Redis(t)
	r := redisRigs(t, server)(t, bucketOf(10*one, 10*time.Second))
	store := openPatient(t, userURL(t, server, "~allot:* ~clock +@all (~end?of?* ~allot:* +mset +get)"))
	store.client.AddHook(clockHook{})
	r.store = store
	equal(t, "burst", r.admitted(12), 10)
	r.wait(3 * time.Second)
	equal(t, "refill", r.admitted(12), 3)
	equal(t, "confined", store.confined.Load(), true)
}

func TestConfinedUserNeverRecountsABucket(t *testing.T) {
	serial(t)
	server := testserver.Redis(t)
	r := liveRig(t, openPatient(t, server.URL()), bucketOf(10*one, month))
	equal(t, "calls", r.admitted(6), 6)
	equal(t, "the released key", server.Client().Exists(t.Context(), "rate:allot:1:{acme}:bucket:1:0").Val(), 1)

	setUser(t, server, "allot", confinedRule)
	refused(t, as("allot", server.URL()), "add "+levelKeyRule, "{acme}")

	// This replica was not checked, as if Redis had been down at its start.
	r.store = openPatient(t, as("allot", server.URL()))
	counts(t, r.store, "other")
	_, err := r.store.Exchange(t.Context(), r.batch("caller", 0, exactly(one)))
	if err == nil {
		t.Fatal("it lent from a bucket that it cannot read")
	}
	says(t, err.Error(), "add "+levelKeyRule)
	setUser(t, server, "allot", leastRule)
	equal(t, "calls once the ACL is widened", r.admitted(6), 4)
}
