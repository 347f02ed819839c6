package ledger

import (
	"context"
	"strconv"

	"github.com/allotproxy/allot/controlplane/internal/feed"
	"github.com/allotproxy/allot/controlplane/internal/fleet"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// News takes a Watch as a heartbeat and answers it at once, from all that has
// been committed. It reports whether the answer tells the proxy anything.
func (l *Ledger) News(ctx context.Context, request *edgev1.WatchRequest) (news *edgev1.WatchResponse, fresh bool, err error) {
	if err := l.hear(ctx, request.Proxy, request.PolicyVersion); err != nil {
		return nil, false, err
	}
	return l.LaterNews(ctx, request)
}

// LaterNews is News for a Watch that has waited, and whose proxy may have died since.
func (l *Ledger) LaterNews(ctx context.Context, request *edgev1.WatchRequest) (news *edgev1.WatchResponse, fresh bool, err error) {
	news = &edgev1.WatchResponse{}
	err = l.read(ctx, func(t *txn) error {
		proxy, _ := fleet.Find(t.tx, t.nowUS, request.Proxy.Id)
		news.Epoch, news.Drain = t.epoch+"."+strconv.FormatInt(proxy.Releases, 10), proxy.Draining
		policy := t.policyFor(newestFormat(request.Proxy))
		news.NowUs, news.Cursor, news.PolicyVersion = t.nowUS, t.feedHead, policy.Version
		if request.Epoch == news.Epoch {
			news.Changes, news.Cursor, news.Missed = feed.Since(t.tx, request.Cursor, t.feedHead)
		}
		if request.Epoch != news.Epoch || request.PolicyVersion != news.PolicyVersion {
			news.Policy = policy.encoded
		}
		return nil
	})
	return news, news.Policy != nil || news.Cursor != request.Cursor, err
}
