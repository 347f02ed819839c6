package sim

import (
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/render"
)

func (t *trial) rotate(a *account) {
	k, grace := pick(t.world, a.keys...), pick(t.world, 0, 300*time.Millisecond, 2*time.Second, time.Hour)
	if slices.Contains(latest(a.standings).revoked, k) {
		return
	}
	t.log("%s/%x is rotated, with a grace of %v", a.id, k.id>>48, grace)
	rotated, err := t.control.admin.RotateKey(context.Background(), &adminv1.RotateKeyRequest{Id: render.KeyID(k.id), Grace: durationpb.New(grace)})
	t.must(err)
	t.counts["rotations"]++
	next := a.revise(t.now)
	for _, old := range k.secrets {
		next.graces[old] = min(endOf(next.graces, old), t.now+grace)
	}
	k.secrets = append(k.secrets, &secret{rotated.Secret, next.number})
	t.rushAround(a, grace)
}

// expire may also put an end off, which makes an expired key work again. Like revoke, it spares the first key.
func (t *trial) expire(a *account) {
	k, left := latest(a.keys), between(t.world, -time.Second/2, 2*time.Second)
	if slices.Contains(latest(a.standings).revoked, k) {
		return
	}
	t.log("%s/%x expires in %v", a.id, k.id>>48, left)
	_, err := t.control.admin.UpdateKey(context.Background(), &adminv1.UpdateKeyRequest{
		Id: render.KeyID(k.id), ExpiresAt: timestamppb.New(t.wall(t.now + left)),
	})
	t.must(err)
	t.counts["expiries"]++
	a.revise(t.now).expiries[k] = t.now + left
	t.rushAround(a, left)
}

// rushAround sends requests as a secret ends, if that is before the healing.
func (t *trial) rushAround(a *account, left time.Duration) {
	if left > 0 && t.now+left < t.length {
		t.after(max(left-20*time.Millisecond, 0), func() { t.rush(a, 3) })
	}
}

func (t *trial) someSecret(k *key) *secret {
	if t.healed {
		return latest(k.secrets)
	}
	return pick(t.world, k.secrets...)
}

func endOf[T comparable](ends map[T]time.Duration, of T) time.Duration {
	if end, set := ends[of]; set {
		return end
	}
	return forever
}

// knownTo is false for a standing from before a visit's secret was made.
func (v *visit) knownTo(s *standing) bool { return v.secret == nil || v.secret.first <= s.number }

// worksUntil is when a visit's credential ends, under a standing.
func (v *visit) worksUntil(s *standing) time.Duration {
	if !v.knownTo(s) || slices.Contains(s.revoked, v.key) {
		return -forever
	}
	return min(endOf(s.expiries, v.key), endOf(s.graces, v.secret))
}
