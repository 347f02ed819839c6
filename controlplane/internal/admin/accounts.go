package admin

import (
	"context"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (s *service) CreateAccount(ctx context.Context, request *adminv1.CreateAccountRequest) (*adminv1.CreateAccountResponse, error) {
	var p parser
	edit := ledger.AccountEdit{
		Name: &request.Name, Plan: request.Plan, AnchorUS: p.optionalTime("the anchor", request.Anchor),
		DetailsEdit: ledger.DetailsEdit{StripeCustomer: &request.StripeCustomerId, SetMetadata: request.Metadata},
	}
	p.accountOverrides(request.Overrides, &edit)
	if err := p.err(); err != nil {
		return nil, err
	}
	account, err := s.account(ctx, func() (ledger.Account, error) { return s.Ledger.CreateAccount(ctx, actor(ctx), request.Id, edit) })
	return &adminv1.CreateAccountResponse{Account: account}, err
}

func (s *service) GetAccount(ctx context.Context, request *adminv1.GetAccountRequest) (*adminv1.GetAccountResponse, error) {
	account, err := s.account(ctx, func() (ledger.Account, error) { return s.Ledger.Account(ctx, request.Id) })
	return &adminv1.GetAccountResponse{Account: account}, err
}

func (s *service) RenewAccount(ctx context.Context, request *adminv1.RenewAccountRequest) (*adminv1.RenewAccountResponse, error) {
	var repeated bool
	account, err := s.account(ctx, func() (renewed ledger.Account, err error) {
		renewed, repeated, err = s.Ledger.RenewAccount(ctx, actor(ctx), request.Id, request.IdempotencyKey)
		return renewed, err
	})
	return &adminv1.RenewAccountResponse{Account: account, Repeated: repeated}, err
}

func (s *service) SuspendAccount(ctx context.Context, request *adminv1.SuspendAccountRequest) (*adminv1.SuspendAccountResponse, error) {
	account, err := s.editAccount(ctx, request.Id, ledger.AccountEdit{Suspended: new(true)})
	return &adminv1.SuspendAccountResponse{Account: account}, err
}

func (s *service) ResumeAccount(ctx context.Context, request *adminv1.ResumeAccountRequest) (*adminv1.ResumeAccountResponse, error) {
	account, err := s.editAccount(ctx, request.Id, ledger.AccountEdit{Suspended: new(false)})
	return &adminv1.ResumeAccountResponse{Account: account}, err
}

func (s *service) ListAccounts(ctx context.Context, request *adminv1.ListAccountsRequest) (*adminv1.ListAccountsResponse, error) {
	accounts, next, err := s.Ledger.Accounts(ctx, ledger.AccountQuery{
		Search: request.Search, Plan: request.Plan, After: request.PageToken, Size: int(request.PageSize),
	})
	if err != nil {
		return nil, err
	}
	policy, err := s.Ledger.Policy(ctx)
	if err != nil {
		return nil, err
	}
	return &adminv1.ListAccountsResponse{Accounts: each(accounts, namer{policy}.account), NextPageToken: next}, nil
}

func (s *service) editAccount(ctx context.Context, id string, edit ledger.AccountEdit) (*adminv1.Account, error) {
	return s.account(ctx, func() (ledger.Account, error) { return s.Ledger.UpdateAccount(ctx, actor(ctx), id, edit) })
}

// account reads the policy first, so that nothing can fail once a change is made.
func (s *service) account(ctx context.Context, call func() (ledger.Account, error)) (*adminv1.Account, error) {
	policy, err := s.Ledger.Policy(ctx)
	if err != nil {
		return nil, err
	}
	account, err := call()
	if err != nil {
		return nil, err
	}
	return namer{policy}.account(account), nil
}

// namer writes accounts and keys, whose overrides know their limits only by number.
type namer struct{ policy *ledger.Policy }

func (n namer) account(account ledger.Account) *adminv1.Account {
	return &adminv1.Account{
		Id:        account.Id,
		Name:      account.Name,
		Plan:      account.Plan,
		Anchor:    timestamp(account.AnchorUs),
		Suspended: account.Suspended,
		Overrides: overrideTexts(n.policy.Overrides(account.Overrides), account.Prices()),
		CreatedAt: timestamp(account.CreatedUS),
		RenewedAt: optionalTimestamp(account.RenewedUs),

		Metadata:         account.Metadata(),
		StripeCustomerId: account.StripeCustomer,
	}
}
