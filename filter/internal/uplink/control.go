package uplink

import (
	"strconv"
	"time"

	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/internal/admission"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// control is a copy of the record in shared data that describes the proxy as a whole.
type control struct {
	controlHead
	epoch []byte // Of the feed.
	// behindSince is when a worker learned that the feed has gone past Cursor, or zero.
	// It comes last in the record, where the first release ignores it.
	behindSince time.Duration

	shared  table.Shared
	key     string
	version uint32
	encoded []byte
}

type controlHead struct {
	ProxyID uint64
	Seed    uint64
	// The control plane's clock less the proxy's monotonic one.
	ClockOffsetUS int64
	PolicyVersion int64
	Cursor        int64
	// Generation rises whenever nothing that was cached can be trusted.
	Generation uint32
	// Additions rises whenever a credential that was unknown may have become good.
	Additions uint32
	// Departures rises whenever a worker leaves, since it may be the only one to know of some usage.
	Departures uint32
	Drain      bool
}

func (c *control) load() (exists bool) {
	data, version := c.shared.Load(c.key)
	if version != c.version {
		c.version, c.behindSince = version, 0
		table.CutFlat(table.CutList(table.CutFlat(data, &c.controlHead), &c.epoch), &c.behindSince)
	}
	return version != 0
}

func (c *control) store() bool {
	c.encoded = table.AppendList(table.AppendFlat(c.encoded[:0], &c.controlHead), c.epoch)
	c.encoded = table.AppendFlat(c.encoded, &c.behindSince)
	return c.shared.Store(c.key, c.encoded, c.version)
}

// Refresh brings the worker's copy of the control record, and its policy, up to date.
func (u *Uplink) Refresh(now time.Duration) {
	first, before := u.control.version == 0, u.control.controlHead
	for !u.control.load() {
		u.control.controlHead = controlHead{ProxyID: u.random.Uint64(), Seed: u.random.Uint64()}
		u.control.store()
	}
	if first {
		u.store.Seed(u.control.Seed)
		if u.control.Generation > 0 {
			// This VM may replace one that died knowing of unreported usage.
			u.schedule.visitAll(now)
		}
	}
	if u.control.Departures != before.Departures {
		u.schedule.visitAll(now)
	}
	if u.control.Drain && !before.Drain {
		u.schedule.hurryAll()
	}
	if u.policy.Generation != u.control.Generation {
		u.loadPolicy()
	}
}

// updateControl changes the control record. change may run more than once.
func (u *Uplink) updateControl(now time.Duration, change func(*control)) {
	for stored := false; !stored; {
		u.Refresh(now)
		before := u.control.controlHead
		change(&u.control)
		// Refresh acts on differences, so this worker's copy goes back to what it was.
		stored, u.control.controlHead = u.control.store(), before
	}
	u.Refresh(now)
}

func (u *Uplink) proxy() *edgev1.Proxy {
	return &edgev1.Proxy{Id: strconv.FormatUint(u.control.ProxyID|1<<63, 16), Name: u.name, NewestFormat: admission.NewestFormat}
}

// WallUS estimates the control plane's clock, which alone decides periods. It ignores
// small steps back, such as those between replicas, so that a period ends only once.
func (u *Uplink) WallUS(now time.Duration) int64 {
	const ignoredUS = int64(30 * time.Second / time.Microsecond)
	if estimate := now.Microseconds() + u.control.ClockOffsetUS; estimate > u.wallUS || estimate < u.wallUS-ignoredUS {
		u.wallUS = estimate
	}
	return u.wallUS
}

// observeClock takes a reading that the control plane made at some time during a
// call, and corrects the estimate if that is outside the call.
func (u *Uplink) observeClock(readingUS int64, during answer) {
	const toleranceUS = 1000
	earliest, latest := readingUS-during.now.Microseconds(), readingUS-during.sentAt.Microseconds()
	if offset := u.control.ClockOffsetUS; offset < earliest-toleranceUS || offset > latest+toleranceUS {
		u.updateControl(during.now, func(c *control) { c.ClockOffsetUS = earliest })
	}
}
