package uplink

import (
	"time"

	"github.com/allotproxy/allot/internal/owner"
)

const (
	keyUseInterval = time.Minute
	// Used keys go with any call. They get one of their own only after waiting this long.
	keyUseDelay = 10 * time.Second
	maxKeyUses  = 1024
)

// keyUses are the keys whose use the control plane has yet to hear of. If a call is lost, the next minute's makes up for it.
type keyUses struct {
	noted   []keyUse
	waiting []uint64
	since   time.Duration
}

type keyUse struct {
	key   owner.ID
	until time.Duration
}

// NoteKeyUse has the control plane told that a key was used, unless it was told a moment ago.
func (u *Uplink) NoteKeyUse(key owner.ID, now time.Duration) {
	k := &u.keyUses
	last := &k.noted[uint64(key)%uint64(len(k.noted))]
	if last.key == key && now < last.until || len(k.waiting) == maxKeyUses {
		return
	}
	if len(k.waiting) == 0 {
		k.since = now
	}
	*last, k.waiting = keyUse{key, now + keyUseInterval}, append(k.waiting, uint64(key))
}

func (k *keyUses) overdue(now time.Duration) bool {
	return len(k.waiting) == maxKeyUses || len(k.waiting) > 0 && now >= k.since+keyUseDelay
}
