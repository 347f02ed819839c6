package ledger

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/allotproxy/allot/controlplane/internal/policy"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

// currentProxy has today's filter, whereas proxy has the first release's.
func (w *world) currentProxy(id string) *testProxy {
	p := &testProxy{w: w, id: &edgev1.Proxy{Id: id, Name: "envoy-" + id, NewestFormat: keysFormat}}
	p.news()
	return p
}

func (p *testProxy) keyFor(secret string) *edgev1.Key {
	return must(p.w.Sync(p.w.t.Context(), &edgev1.SyncRequest{Proxy: p.id, Lookups: []*edgev1.Lookup{bySecret(secret)}})).Callers[0].Key
}

func (p *testProxy) uses(ids ...uint64) {
	must(p.w.Sync(p.w.t.Context(), &edgev1.SyncRequest{Proxy: p.id, UsedKeys: ids}))
}

// revocations gives the ids that changes since the last news revoke, in order of id.
func (p *testProxy) revocations() (ids []uint64) {
	for _, change := range p.news().Changes {
		if change.RevokedKey != 0 {
			ids = append(ids, change.RevokedKey)
		}
	}
	slices.Sort(ids)
	return ids
}

func secretIDs(secrets ...string) (ids []uint64) {
	for _, secret := range secrets {
		ids = append(ids, KeyID(bySecret(secret).KeyHash))
	}
	slices.Sort(ids)
	return ids
}

func (w *world) after(d time.Duration) int64 { return w.nowUS() + d.Microseconds() }

func (w *world) issue(edit KeyEdit) (id uint64, secret string) {
	w.t.Helper()
	key, secret, err := w.CreateKey(w.t.Context(), "test", "acme", edit)
	w.ok(err)
	return key.Id, secret
}

func (w *world) tryIssue(edit KeyEdit) error {
	_, _, err := w.CreateKey(w.t.Context(), "test", "acme", edit)
	return err
}

func (w *world) rotate(id uint64, grace time.Duration) string {
	w.t.Helper()
	_, secret, err := w.RotateKey(w.t.Context(), "test", id, grace)
	w.ok(err)
	return secret
}

func (w *world) tryRotate(id uint64, grace time.Duration) error {
	_, _, err := w.RotateKey(w.t.Context(), "test", id, grace)
	return err
}

func (w *world) editKey(id uint64, edit KeyEdit) error {
	return failure(w.UpdateKey(w.t.Context(), "test", id, edit))
}

func (w *world) key(id uint64) Key { return must(w.Key(w.t.Context(), id)) }

// working tells which of some secrets could log in.
func (w *world) working(secrets ...string) (works []bool) {
	for _, secret := range secrets {
		works = append(works, failure(w.Identify(w.t.Context(), secret)) == nil)
	}
	return works
}

func (w *world) lastAudited() string {
	events, _, err := w.Audit(w.t.Context(), "acme", 0, 1)
	w.ok(err)
	return events[0].Action + " " + events[0].Detail
}

func keysExpire(w *world) {
	w.create("acme", "free")
	p, endUS := w.currentProxy("p"), w.after(time.Hour)
	for _, atUS := range []int64{w.nowUS(), 0, -1} {
		w.refused(w.tryIssue(KeyEdit{ExpiresUS: &atUS}), Invalid, "in the past")
	}
	id, secret := w.issue(KeyEdit{ExpiresUS: &endUS})
	same(w, "the audit log", w.lastAudited(), "key.create "+render.KeyID(id)+"; expires: 2027-01-10T13:00:00Z")
	w.pass(time.Hour - time.Microsecond)
	same(w, "just before", [2]bool{w.working(secret)[0], w.key(id).Expired}, [2]bool{true, false})
	w.pass(time.Microsecond)
	same(w, "at the end", [2]bool{w.working(secret)[0], w.key(id).Expired}, [2]bool{false, true})
	same(w, "what a proxy is told", p.keyFor(secret).ExpiresUs, endUS)

	w.refused(w.editKey(id, KeyEdit{ExpiresUS: &endUS, ClearExpiry: true}), Invalid, "both")
	p.news()
	w.ok(w.editKey(id, KeyEdit{ClearExpiry: true}))
	changes := p.news().Changes
	same(w, "the news", fmt.Sprint(changes[0].Account.Version, changes[1].CredentialsAdded), "2 true")
	same(w, "without an expiry", w.working(secret), []bool{true})
	w.ok(w.editKey(id, KeyEdit{ExpiresUS: new(w.after(-time.Hour))}))
	same(w, "with one in the past", w.working(secret), []bool{false})
}

func keysAreRestrictedToRoutes(w *world) {
	w.create("acme", "free")
	p := w.currentProxy("p")
	w.refused(w.tryIssue(KeyEdit{Routes: []string{"GET /bb"}}), Invalid, `did you mean "GET /b"`)
	w.refused(w.tryIssue(KeyEdit{Routes: []string{""}}), Invalid, `the policy has "GET /a", "GET /b", "default"`)
	id, secret := w.issue(KeyEdit{Routes: []string{"GET /b", "get  /b"}})
	w.ok(w.editKey(id, KeyEdit{Internal: new(true)}))
	same(w, "routes", p.keyFor(secret).Routes, []uint64{terms.ID("GET /b")})
	w.ok(w.editKey(id, KeyEdit{Routes: []string{"default", "GET /a"}}))
	same(w, "the audit log", w.lastAudited(), "key.update "+render.KeyID(id)+`; routes: ["GET /b"] -> ["GET /a" "default"]`)
	w.refused(w.editKey(id, KeyEdit{Routes: []string{"default"}, ClearRoutes: true}), Invalid, "both")
	w.ok(w.editKey(id, KeyEdit{ClearRoutes: true}))
	same(w, "routes once cleared", len(p.keyFor(secret).Routes), 0)

	source, many := testPolicy, []string{}
	for i := range maxKeyRoutes + 1 {
		many = append(many, fmt.Sprint("GET /r", i))
		source += "  " + many[i] + ": {charge: {units: 1}}\n"
	}
	w.usePolicy(source)
	w.refused(w.editKey(id, KeyEdit{Routes: many}), Invalid, "the most is 64")
}

func aRotatedKeyKeepsAllButItsSecret(w *world) {
	w.create("acme", "keyed")
	p, expiresUS := w.currentProxy("p"), w.after(48*time.Hour)
	id, first := w.issue(KeyEdit{ExpiresUS: &expiresUS, Routes: []string{"GET /a"}, SetLabels: map[string]string{"a": "b"}, Set: wholeUnits("units", 50)})
	of, before := holder{"acme", id}, p.keyFor(first)
	p.report(of, ask{limit: "units", used: 7, by: of})
	w.refused(w.tryRotate(id, -time.Second), Invalid, "negative")

	p.news()
	second := w.rotate(id, time.Hour)
	same(w, "the news", fmt.Sprint(p.news().Changes[0].Account.Version), "2")
	same(w, "the audit log", w.lastAudited(), "key.rotate "+render.KeyID(id)+"; earlier secrets end by: 2027-01-10T13:00:00Z")
	same(w, "the new secret's key", p.keyFor(second), before)
	before.ExpiresUs = w.after(time.Hour)
	same(w, "the old secret's key", p.keyFor(first), before)
	same(w, "the prefix and grace", fmt.Sprint(w.key(id).Prefix, w.key(id).GraceEndsUS), fmt.Sprint(second[:9], before.ExpiresUs))
	w.expect(of, "units", 7, 0)

	third := w.rotate(id, 72*time.Hour)
	same(w, "ends after a longer grace", [2]int64{p.keyFor(first).ExpiresUs, p.keyFor(second).ExpiresUs}, [2]int64{before.ExpiresUs, expiresUS})
	same(w, "revocations during a grace", p.revocations(), nil)
	w.pass(time.Hour)
	w.restart()
	same(w, "after the first grace", w.working(first, second, third), []bool{false, true, true})

	fourth := w.rotate(id, 0)
	same(w, "revocations without a grace", p.revocations(), secretIDs(second, third))
	same(w, "after no grace", w.working(second, third, fourth), []bool{false, false, true})
	same(w, "the grace", w.key(id).GraceEndsUS, 0)

	must(w.RevokeKey(w.t.Context(), "test", must(w.KeyIDOf(w.t.Context(), bySecret(fourth).KeyHash))))
	same(w, "revocations of the key", p.revocations(), secretIDs(first, second, third, fourth))
	same(w, "callers", p.lookUp(bySecret(first), bySecret(fourth)), []string{"", ""})
	w.refused(w.tryRotate(id, 0), Conflict, "revoked")
}

func aKeysSecretsAreBounded(w *world) {
	w.create("acme", "free")
	p := w.currentProxy("p")
	id, first := w.issue(KeyEdit{})
	secrets := []string{first}
	for range maxSecrets - 1 {
		secrets = append(secrets, w.rotate(id, time.Hour))
		w.pass(time.Second)
	}
	w.refused(w.tryRotate(id, time.Hour), Conflict, "wait until 2027-01-10T13:00:00Z")
	same(w, "all still work", slices.Contains(w.working(secrets...), false), false)
	p.news()
	last := w.rotate(id, 0)
	same(w, "revocations", p.revocations(), secretIDs(secrets...))
	same(w, "secrets kept", w.number("SELECT count(*) FROM secrets"), maxSecrets)
	same(w, "callers", p.lookUp(bySecret(first), bySecret(last)), []string{"", "acme"})
	w.refused(failure(w.IdentifyByID(w.t.Context(), id)), NotFound, "unknown")
}

func idsStayUniqueAcrossKeysAndSecrets(w *world) {
	w.create("acme", "free")
	w.random = strings.NewReader(strings.Repeat("a", secretBytes) + strings.Repeat("b", 3*secretBytes) + strings.Repeat("a", secretBytes))
	id, _ := w.issue(KeyEdit{})
	current := w.rotate(id, 0)
	w.refused(w.tryIssue(KeyEdit{}), Exists, "try again")
	w.refused(w.tryRotate(id, 0), Exists, "try again")
	w.refused(w.tryRotate(id, 0), Exists, "try again")
	same(w, "the current secret", w.working(current), []bool{true})
}

func newKeysStartWithThePolicysPrefix(w *world) {
	w.create("acme", "free")
	id, first := w.issue(KeyEdit{})
	prefixed := must(policy.Load("test.yaml", []byte(testPolicy)))
	prefixed.Identity.KeyPrefix = "sk_live_"
	_, _, err := w.PublishPolicy(w.t.Context(), prefixed)
	w.ok(err)
	other, made := w.issue(KeyEdit{})
	rotated := w.rotate(id, time.Hour)
	same(w, "starts", []string{first[:len(first)-40], made[:len(made)-40], rotated[:len(rotated)-40]}, []string{"ak_", "sk_live_", "sk_live_"})
	same(w, "the stored prefix", w.key(other).Prefix, made[:14])
	same(w, "working", w.working(first, made, rotated), []bool{true, true, true})
}

func oldProxiesGetNoKeyThatTheyWouldMisread(w *world) {
	w.create("acme", "free")
	expiring, routed := KeyEdit{ExpiresUS: new(w.after(time.Hour))}, KeyEdit{Routes: []string{"GET /a"}}
	plainID, plain := w.issue(KeyEdit{})
	expiringID, withExpiry := w.issue(expiring)
	_, withRoutes := w.issue(routed)
	rotatedID, first := w.issue(KeyEdit{})
	lookups := []*edgev1.Lookup{bySecret(plain), bySecret(withExpiry), bySecret(withRoutes), bySecret(first), bySecret(w.rotate(rotatedID, time.Hour))}
	old := w.proxy("old")
	same(w, "an old proxy's callers", old.lookUp(lookups...), []string{"acme", "", "", "", ""})
	same(w, "a current proxy's callers", w.currentProxy("new").lookUp(lookups...), slices.Repeat([]string{"acme"}, 5))

	for _, err := range []error{w.tryIssue(expiring), w.tryIssue(routed), w.editKey(plainID, expiring), w.editKey(plainID, routed), w.tryRotate(plainID, 0)} {
		w.refused(err, Conflict, `its calls: "envoy-old". Upgrade`)
	}
	record := keyRecord("imported")
	record.KeyEdit = routed
	w.importFails(`"envoy-old"`, "acme", record)
	w.imports(ImportResult{Unchanged: 1}, w.exported()...)
	w.ok(w.editKey(expiringID, KeyEdit{Internal: new(true)}))
	w.ok(w.editKey(expiringID, KeyEdit{ClearExpiry: true}))
	same(w, "once lifted", old.lookUp(bySecret(withExpiry)), []string{"acme"})

	w.run(35 * time.Second)
	w.ok(w.tryIssue(expiring))
}

func aProxyIsTooOldUntilItsFilterIsReplaced(w *world) {
	p := w.proxy("p")
	state := func() string {
		proxy := must(w.Proxies(w.t.Context()))[0]
		return fmt.Sprint(proxy.NewestFormat, proxy.TooOld)
	}
	same(w, "under format 1", state(), "1 false")
	w.usePolicy(testPolicy + "  POST /{model}:generate: {charge: {units: 1}}\n")
	same(w, "under format 2", state(), "1 true")
	p.id.NewestFormat = 2
	p.news()
	same(w, "with a new filter", state(), "2 false")
}

func lastUseIsWrittenByUpkeep(w *world) {
	acme := w.create("acme", "free")
	named, namedSecret := w.issue(KeyEdit{})
	lookedUp, secret := w.issue(KeyEdit{})
	tallied, _ := w.issue(KeyEdit{})
	used := func() [3]int64 {
		w.ok(w.Upkeep(w.t.Context()))
		return [3]int64{w.key(named).LastUsedUS, w.key(lookedUp).LastUsedUS, w.key(tallied).LastUsedUS}
	}
	old, current, startUS := w.proxy("old"), w.currentProxy("new"), w.nowUS()
	current.keyFor(namedSecret)
	w.working(namedSecret)
	same(w, "after a current proxy's lookup and a login", used(), [3]int64{})

	current.uses(named, 0, 1, 12345)
	old.keyFor(secret)
	late := old.batch(acme, ask{limit: "units", used: 1, by: holder{"acme", tallied}})
	same(w, "rows before upkeep", w.number("SELECT count(*) FROM key_uses"), 0)
	w.pass(3 * time.Hour)
	old.send(late)
	same(w, "last uses", used(), [3]int64{startUS, startUS, startUS + hourUS})
	same(w, "rows", w.number("SELECT count(*) FROM key_uses"), 3)

	laterUS := w.nowUS()
	current.uses(named)
	w.ok(w.db.Close())
	same(w, "whether a write fails", w.saveUses(w.t.Context()) != nil, true)
	kept := w.uses.take()
	w.open()
	w.uses.unsaved = kept
	same(w, "after a failed write", used()[0], laterUS)
	w.pass(time.Second)
	current.uses(named)
	same(w, "a second later", used()[0], laterUS)

	w.restart()
	w.pass(-time.Hour)
	current.uses(named)
	same(w, "from a replica whose clock is behind", used()[0], laterUS)

	flood := make([]uint64, maxUses+10)
	for i := range flood {
		flood[i] = uint64(i + 2)
	}
	current.uses(flood...)
	same(w, "uses in memory", len(w.uses.unsaved), maxUses)
}

func (w *world) exported() []Record {
	records, _, err := w.Export(w.t.Context(), "", 0)
	w.ok(err)
	return records
}

func (w *world) importFails(mention, account string, keys ...KeyRecord) {
	w.t.Helper()
	result := must(w.Import(w.t.Context(), "test", []Record{{ID: account, AccountEdit: AccountEdit{Plan: "free"}, Keys: keys}}, false))
	if len(result.Faults) != 1 || !strings.Contains(result.Faults[0].Message, mention) {
		w.t.Errorf("got %+v, want one fault that mentions %q", result, mention)
	}
}

func TestKeysMoveBetweenDatabases(t *testing.T) {
	eachDatabase(t, func(t *testing.T, fresh func(testing.TB) string) {
		t.Helper()
		t.Run("rotated", func(t *testing.T) { rotatedKeysSurviveAnExport(newWorld(t, fresh(t)), newWorld(t, fresh(t))) })
		t.Run("routes", func(t *testing.T) { aRouteThatLeavesThePolicyWidensNoKey(newWorld(t, fresh(t)), newWorld(t, fresh(t))) })
	})
}

func rotatedKeysSurviveAnExport(w, other *world) {
	w.create("acme", "keyed")
	p := w.currentProxy("p")
	id, first := w.issue(KeyEdit{ExpiresUS: new(w.after(48 * time.Hour)), Routes: []string{"GET /a"}})
	p.report(holder{"acme", id}, ask{limit: "units", used: 7, by: holder{"acme", id}})
	beforeRotation := w.exported()
	second := w.rotate(id, time.Hour)
	records := w.exported()
	w.imports(ImportResult{Unchanged: 1}, records...)
	same(w, "working here", w.working(first, second), []bool{true, true})

	other.imports(ImportResult{Created: 1, KeysCreated: 1}, records...)
	other.imports(ImportResult{Unchanged: 1}, beforeRotation...)
	same(w, "the key elsewhere", other.currentProxy("p").keyFor(second), p.keyFor(second))
	same(w, "working elsewhere", other.working(first, second), []bool{false, true})
	other.expect(holder{"acme", id}, "units", 7, 0)

	third := w.rotate(id, 0)
	w.imports(ImportResult{Unchanged: 1}, beforeRotation...)
	w.imports(ImportResult{Unchanged: 1}, records...)
	w.imports(ImportResult{Unchanged: 1}, Record{ID: "acme", Keys: []KeyRecord{keyRecord(second)}})
	same(w, "after old files", w.working(first, second, third), []bool{false, false, true})

	w.importFails(`belongs to account "acme"`, "thief", keyRecord(third))
	w.importFails("also in row", "acme", keyRecord(second), keyRecord(third))
	w.importFails("already belongs to "+render.KeyID(id), "acme", KeyRecord{Hash: keyRecord(third).Hash, ID: 99})
	w.importFails("a secret of "+render.KeyID(id), "acme", KeyRecord{Hash: keyRecord("new").Hash, ID: secretIDs(third)[0]})
	w.importFails("never changes one", "acme", KeyRecord{Hash: keyRecord("new").Hash, ID: id})
	w.importFails("no key's id", "acme", KeyRecord{Hash: keyRecord("new").Hash, ID: 1})
	w.importFails("the whole key", "acme", KeyRecord{Hash: keyRecord("short").Hash, Prefix: "short"})
	w.importFails("the most is 12", "acme", KeyRecord{Hash: keyRecord("new").Hash, Prefix: "1234567890123"})

	p.news()
	records[0].Keys[0].Revoked = true
	w.imports(ImportResult{Updated: 1}, records...)
	same(w, "revocations", p.revocations(), secretIDs(first, second, third))
}

func aRouteThatLeavesThePolicyWidensNoKey(w, other *world) {
	w.create("acme", "free")
	w.usePolicy(testPolicy + "  GET /gone: {charge: {units: 1}}\n")
	both, _ := w.issue(KeyEdit{Routes: []string{"GET /a", "GET /gone"}})
	w.pass(time.Second)
	only, _ := w.issue(KeyEdit{Routes: []string{"GET /gone"}})
	w.usePolicy(testPolicy)
	records := w.exported()
	same(w, "exported routes", [2][]string{records[0].Keys[0].Routes, records[0].Keys[1].Routes}, [2][]string{{"GET /a"}, {"GET /gone"}})
	w.imports(ImportResult{Unchanged: 1}, records...)
	same(w, "routes kept", [2]int{len(w.key(both).Routes), len(w.key(only).Routes)}, [2]int{2, 1})
	w.refused(w.tryIssue(KeyEdit{Routes: []string{"GET /gone"}}), Invalid, "unknown route")

	other.importFails(`unknown route "GET /gone"`, "acme", records[0].Keys...)
	must(w.RevokeKey(w.t.Context(), "test", only))
	other.imports(ImportResult{Created: 1, KeysCreated: 2}, w.exported()...)
}
