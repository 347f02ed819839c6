package admin

import (
	"context"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
	"github.com/allotproxy/allot/shared/render"
)

func (s *service) CreateKey(ctx context.Context, request *adminv1.CreateKeyRequest) (*adminv1.CreateKeyResponse, error) {
	var p parser
	edit := ledger.KeyEdit{
		Internal: &request.Internal, SetLabels: request.Labels, Set: p.maximums(request.Overrides),
		ExpiresUS: p.optionalTime("the expiry", request.ExpiresAt), Routes: request.Routes,
	}
	if err := p.err(); err != nil {
		return nil, err
	}
	var secret string
	key, err := s.key(ctx, func() (key ledger.Key, err error) {
		key, secret, err = s.Ledger.CreateKey(ctx, actor(ctx), request.Account, edit)
		return key, err
	})
	return &adminv1.CreateKeyResponse{Key: key, Secret: secret}, err
}

func (s *service) UpdateKey(ctx context.Context, request *adminv1.UpdateKeyRequest) (*adminv1.UpdateKeyResponse, error) {
	var p parser
	id := p.keyID(request.Id)
	edit := ledger.KeyEdit{
		Internal: request.Internal, SetLabels: request.Labels, UnsetLabels: request.UnsetLabels,
		Set: p.maximums(request.Overrides), Unset: request.UnsetOverrides,
		ExpiresUS: p.optionalTime("the expiry", request.ExpiresAt), ClearExpiry: request.ClearExpiry,
		Routes: request.Routes, ClearRoutes: request.ClearRoutes,
	}
	if err := p.err(); err != nil {
		return nil, err
	}
	key, err := s.key(ctx, func() (ledger.Key, error) { return s.Ledger.UpdateKey(ctx, actor(ctx), id, edit) })
	return &adminv1.UpdateKeyResponse{Key: key}, err
}

func (s *service) RotateKey(ctx context.Context, request *adminv1.RotateKeyRequest) (*adminv1.RotateKeyResponse, error) {
	var p parser
	id := p.keyID(request.Id)
	// No default is safe: none at all breaks the customer's calls, and any other keeps a leaked secret working.
	if !request.Grace.IsValid() {
		p.fault(`the grace is missing or invalid: say how long the old secret still works, such as "86400s", or "0s" to end it at once`)
	}
	if err := p.err(); err != nil {
		return nil, err
	}
	var secret string
	key, err := s.key(ctx, func() (key ledger.Key, err error) {
		key, secret, err = s.Ledger.RotateKey(ctx, actor(ctx), id, request.Grace.AsDuration())
		return key, err
	})
	return &adminv1.RotateKeyResponse{Key: key, Secret: secret}, err
}

func (s *service) RevokeKey(ctx context.Context, request *adminv1.RevokeKeyRequest) (*adminv1.RevokeKeyResponse, error) {
	var p parser
	var id uint64
	var hash []byte
	switch {
	case (request.Id == "") == (request.Sha256 == ""):
		p.fault("name the key by either id or sha256")
	case request.Id != "":
		id = p.keyID(request.Id)
	default:
		hash = p.hash(request.Sha256)
	}
	if err := p.err(); err != nil {
		return nil, err
	}
	key, err := s.key(ctx, func() (_ ledger.Key, err error) {
		if hash != nil {
			if id, err = s.Ledger.KeyIDOf(ctx, hash); err != nil {
				return ledger.Key{}, err
			}
		}
		return s.Ledger.RevokeKey(ctx, actor(ctx), id)
	})
	return &adminv1.RevokeKeyResponse{Key: key}, err
}

func (s *service) ListKeys(ctx context.Context, request *adminv1.ListKeysRequest) (*adminv1.ListKeysResponse, error) {
	keys, err := s.Ledger.Keys(ctx, request.Account)
	if err != nil {
		return nil, err
	}
	policy, err := s.Ledger.Policy(ctx)
	if err != nil {
		return nil, err
	}
	return &adminv1.ListKeysResponse{Keys: each(keys, namer{policy}.key)}, nil
}

// key reads the policy first, so that nothing can fail once a change is made.
func (s *service) key(ctx context.Context, call func() (ledger.Key, error)) (*adminv1.Key, error) {
	policy, err := s.Ledger.Policy(ctx)
	if err != nil {
		return nil, err
	}
	key, err := call()
	if err != nil {
		return nil, err
	}
	return namer{policy}.key(key), nil
}

func (n namer) key(key ledger.Key) *adminv1.Key {
	return &adminv1.Key{
		Id:          render.KeyID(key.Id),
		Account:     key.Account,
		Internal:    key.Internal,
		Labels:      key.LabelMap(),
		Overrides:   amountTexts(n.policy.Overrides(key.Overrides)),
		CreatedAt:   timestamp(key.CreatedUS),
		RevokedAt:   optionalTimestamp(key.RevokedUS),
		ExpiresAt:   optionalTimestamp(key.ExpiresUs),
		Expired:     key.Expired,
		Routes:      n.policy.RouteNames(key.Routes),
		Prefix:      key.Prefix,
		LastUsedAt:  optionalTimestamp(key.LastUsedUS),
		GraceEndsAt: optionalTimestamp(key.GraceEndsUS),
	}
}
