package ledger

import (
	"iter"
	"slices"

	"github.com/allotproxy/allot/internal/owner"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

// ownersInChange bounds one change in the feed, so that a Watch's answer can always stop short of its own bound.
const ownersInChange = 256

// ownerSet keeps the order in which owners were added.
type ownerSet struct {
	orderedMap[owner.Owner, struct{}]
}

func (s *ownerSet) add(account string, id owner.ID) { s.at(owner.Owner{Account: account, ID: id}) }

// inChunks gives the owners as the feed names them, as many at a time as one change may have.
func (s *ownerSet) inChunks() iter.Seq[[]*edgev1.Holder] {
	list := make([]*edgev1.Holder, len(s.keys))
	for i, each := range s.keys {
		list[i] = &edgev1.Holder{Account: each.Account, Key: uint64(each.ID), IsValue: each.IsValue}
	}
	return slices.Chunk(list, ownersInChange)
}
