package sim

import (
	"context"
	"slices"
	"time"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

// abandonedBatch is how long workers leave a batch to the VM that was sending it, and then take to resend it.
const abandonedBatch = 3*time.Second + reportLag

func (t *trial) scheduleFaults() {
	faults := []func(){t.badWeather, t.badWeather, t.partition, t.partition, t.killProxy, t.crashVM, t.crashVM, t.drain}
	for range pick(t.world, 0, 1, 1, 2, 3) {
		t.strike(pick(t.world, faults...))
	}
	if t.durable {
		t.strike(t.crashControlPlane)
	}
	if t.length > silence {
		t.after(between(t.world, time.Second, 8*time.Second), func() { t.part(t.length) })
	}
}

// strike times a fault to land among requests and their calls.
func (t *trial) strike(fault func()) {
	t.sometime(func() {
		t.rush(pick(t.world, t.accounts...), 4)
		t.after(between(t.world, 0, pick(t.world, 4*time.Millisecond, 50*time.Millisecond)), func() { t.betweenEvents(fault) })
	})
}

// lasting picks a fault's length, of up to most, so that it is over by the healing.
func (t *trial) lasting(most time.Duration) time.Duration {
	return max(min(between(t.world, most/8, most), t.length-t.now), 0)
}

func (t *trial) badWeather() {
	share := pick(t.world, 0.1, 0.3, 0.7)
	t.log("the network mistreats %v of calls", share)
	t.network.weather = func(*message) (f fate) {
		if !t.chance(share) {
			return f
		}
		delay := between(t.world, 1, pick(t.world, 20*time.Millisecond, 500*time.Millisecond, 4*time.Second))
		switch f.noticed = t.chance(0.7); t.random.IntN(5) {
		case 0:
			f.loseRequest = true
		case 1:
			f.loseAnswer = true
		case 2:
			f.delayRequest = delay
		case 3:
			f.delayAnswer = delay
		default:
			f.repeatAfter = delay
		}
		return f
	}
	t.after(t.lasting(6*time.Second), func() { t.network.weather = nil })
}

func (t *trial) partition() { t.part(t.lasting(6 * time.Second)) }

func (t *trial) part(length time.Duration) {
	t.cutOff(pick(t.world, t.living()...), length)
}

func (t *trial) cutOff(p *proxy, length time.Duration) {
	length = min(length, t.length-t.now)
	p.cut = pick(t.world, refusing, silent, deaf)
	t.log("%s is cut off (%d) for %v", p.name, p.cut, length)
	t.counts["partitions"]++
	p.noteTrouble(length)
	t.after(length, func() { p.cut = connected })
}

func (t *trial) killProxy() {
	t.counts["killed proxies"]++
	pick(t.world, t.living()...).kill()
	t.startProxy()
}

func (t *trial) crashVM() {
	p := pick(t.world, t.living()...)
	victim, downtime := p.anyThread(), between(t.world, 0, time.Second)
	if victim == nil {
		return
	}
	t.log("the VM of %v crashes", victim)
	t.counts["crashed VMs"]++
	// Its calls are lost like any others, and only its successor knows to look for what it left.
	p.noteTrouble(downtime)
	if slices.ContainsFunc(victim.calls, func(m *message) bool { return m.sync != nil }) {
		p.noteTrouble(abandonedBatch)
	}
	victim.crash()
	t.after(downtime, func() {
		if p.alive() {
			p.startVM(victim.index)
		}
	})
}

func (t *trial) crashControlPlane() {
	t.counts["control plane crashes"]++
	downtime := t.lasting(4 * time.Second)
	t.control.crash()
	for _, p := range t.living() {
		p.noteTrouble(downtime)
	}
	t.after(downtime, t.control.start)
}

func (t *trial) drain() {
	if p := pick(t.world, t.living()...); t.control.up() && p.heardAt > max(t.now-silence/2, 0) {
		t.setDraining(p)
	}
}

func (t *trial) setDraining(p *proxy) {
	t.log("%s is drained", p.name)
	if _, already := t.drainedAt[p]; !already {
		t.drainedAt[p] = t.now
	}
	_, err := t.control.admin.DrainProxy(context.Background(), &adminv1.DrainProxyRequest{Proxy: p.id})
	t.must(err)
}
