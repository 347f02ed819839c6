package state

import (
	"crypto/sha256"
	"slices"
	"strings"

	"github.com/allotproxy/allot/filter/internal/credential"
	"github.com/allotproxy/allot/filter/internal/entry"
	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/filter/internal/textbuf"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/terms"
)

// Entries are private copies of the entries that a caller's counters are in.
// They last until the store loads another caller, so no longer than an event.
type Entries struct {
	// slots are in order of owner: the account's, a key's if that is needed, and then any others.
	slots []slot
	// keyTerms says where the key's terms are: in the second slot, or in laterSecret.
	keyTerms    keyTerms
	laterSecret slot
	// caller is the key or owner.Keyless, whether or not it has a slot.
	caller owner.ID
}

type keyTerms uint8

const (
	noKeyTerms keyTerms = iota
	inKeySlot
	inLaterSecret
)

// begin makes room for some slots, whose buffers are kept from caller to caller.
func (e *Entries) begin(caller owner.ID, count int) {
	e.caller, e.keyTerms, e.slots = caller, noKeyTerms, slices.Grow(e.slots[:0], count)[:count]
}

func (e *Entries) account() *slot { return &e.slots[0] }

// key is nil for a caller without a key, and for a plain key.
func (e *Entries) key() *slot {
	switch e.keyTerms {
	case inKeySlot:
		return &e.slots[1]
	case inLaterSecret:
		return &e.laterSecret
	default:
		return nil
	}
}

// Rotated reports whether the key's counters, if it has any, are in an entry that AddOwners has to load.
func (e *Entries) Rotated() bool { return e.keyTerms == inLaterSecret }

// Restrictions gives when the caller's secret expires, or zero, and the only routes that it may call, if any.
func (e *Entries) Restrictions() (expiresUS int64, routes []uint64) {
	if key := e.key(); key != nil {
		return key.ExpiresUS, key.Routes
	}
	return 0, nil
}

// LoadCaller loads the entries that a credential leads to, or gives nil if any is missing.
func (s *Store) LoadCaller(c *credential.Credential) *Entries {
	e := &s.caller
	if c.Subject != "" {
		if e.begin(owner.Keyless, 1); !s.load(e.account(), entry.AccountID(c.Subject)) {
			return nil
		}
		return e
	}
	e.begin(c.Owner(), 2)
	key := &e.slots[1]
	if !s.load(key, entry.KeyID(e.caller)) || key.Hash != c.Hash || !s.load(e.account(), key.AccountEntry) {
		return nil
	}
	if e.keyTerms = inKeySlot; key.Owner != e.caller {
		e.laterSecret, *key = *key, e.laterSecret
		e.caller, e.keyTerms, e.slots = e.laterSecret.Owner, inLaterSecret, e.slots[:1]
	}
	return e
}

// Generation is the proxy's generation when the account's terms were learnt.
func (e *Entries) Generation() uint32 { return e.account().Generation }

// Current reports whether the entries agree with each other, and may be acted on in a generation.
func (e *Entries) Current(generation uint32) bool {
	account, key := e.account(), e.key()
	return account.Generation == generation &&
		(key == nil || key.Generation == generation && key.Version == account.Version && !key.Revoked)
}

// Revoked reports whether the caller's key is known to be revoked.
func (e *Entries) Revoked() bool { return e.key() != nil && e.key().Revoked }

// AccountVersion is the version of the account's terms.
func (e *Entries) AccountVersion() int64 { return e.account().Version }

// CallerText is the storage of a request's admission.Caller.
type CallerText struct {
	bytes  []byte
	labels [][2]string
}

// Describe fills in the caller. Its text is copied, and lasts until text is next used.
// Its plan is nil if the policy has no such plan.
func (e *Entries) Describe(policy *edgev1.Policy, text *CallerText, caller *admission.Caller) {
	account := e.account()
	text.bytes, text.labels = text.bytes[:0], text.labels[:0]
	caller.Account, caller.Plan = textbuf.Keep(&text.bytes, account.Account), terms.Plan(policy, textbuf.Keep(&text.bytes, account.Plan))
	caller.Owner, caller.Suspended, caller.AnchorUS, caller.RenewedUS = e.caller, account.Suspended, account.AnchorUS, account.RenewedUS
	caller.AccountOverrides, caller.Internal, caller.Labels, caller.KeyOverrides = account.overrides(), false, nil, nil
	if key := e.key(); key != nil {
		for rest := textbuf.Keep(&text.bytes, key.Labels); rest != ""; {
			var label [2]string
			label[0], rest, _ = strings.Cut(rest, "\x00")
			label[1], rest, _ = strings.Cut(rest, "\x00")
			text.labels = append(text.labels, label)
		}
		caller.Internal, caller.Labels, caller.KeyOverrides = key.Internal, text.labels, key.overrides()
	}
}

// keyCache saves a read of shared data for plain keys, which only name their account.
// Any change to a key raises its account's version, and so voids what is cached.
type keyCache []plainKey

type plainKey struct {
	hash       [sha256.Size]byte
	account    table.ID
	version    int64
	generation uint32
}

func (c keyCache) at(key owner.ID) *plainKey { return &c[uint64(key)%uint64(len(c))] }

// LoadPlainKey loads the account of a cached key. It gives nil unless the
// account's terms are still those that the key was cached under.
func (s *Store) LoadPlainKey(c *credential.Credential, generation uint32) *Entries {
	cached, e := s.plainKeys.at(c.Owner()), &s.caller
	if c.Subject != "" || cached.hash != c.Hash || cached.generation != generation {
		return nil
	}
	e.begin(c.Owner(), 1)
	if account := e.account(); !s.load(account, cached.account) || account.Version != cached.version || account.Generation != generation {
		return nil
	}
	return e
}

// CacheIfPlain remembers the caller's key, if nothing counts on it or sets it apart.
func (s *Store) CacheIfPlain(e *Entries, plan *edgev1.Plan) {
	key := e.key()
	perKey := func(terms *edgev1.Terms) bool { return terms.Per == edgev1.Per_PER_KEY }
	if e.keyTerms == inKeySlot && !key.Internal && key.ExpiresUS == 0 && len(key.Overrides)+len(key.Labels)+len(key.Routes) == 0 &&
		!slices.ContainsFunc(plan.Terms, perKey) {
		*s.plainKeys.at(key.Owner) = plainKey{key.Hash, key.AccountEntry, key.Version, key.Generation}
	}
}
