package admin

import (
	"context"

	adminv1 "github.com/allotproxy/allot/proto/allot/admin/v1"
)

func (s *service) Diagnose(ctx context.Context, _ *adminv1.DiagnoseRequest) (*adminv1.DiagnoseResponse, error) {
	return s.Doctor(ctx), nil
}
