package admission

import "github.com/allotproxy/allot/shared/render"

// GRPCStatus is one of gRPC's status codes.
type GRPCStatus int

// The codes that Allot answers with.
const (
	GRPCInvalidArgument   GRPCStatus = 3
	GRPCPermissionDenied  GRPCStatus = 7
	GRPCResourceExhausted GRPCStatus = 8
	GRPCUnimplemented     GRPCStatus = 12
	GRPCUnavailable       GRPCStatus = 14
	GRPCUnauthenticated   GRPCStatus = 16
)

// GRPCStatusOf gives the code that tells a gRPC client of a refusal.
func GRPCStatusOf(cause render.Cause) GRPCStatus {
	return [...]GRPCStatus{
		render.Exceeded:        GRPCResourceExhausted,
		render.NotInPlan:       GRPCResourceExhausted,
		render.TooLarge:        GRPCResourceExhausted,
		render.Unauthenticated: GRPCUnauthenticated,
		render.Suspended:       GRPCPermissionDenied,
		render.BadRequest:      GRPCInvalidArgument,
		render.NotFound:        GRPCUnimplemented,
		render.Unavailable:     GRPCUnavailable,
	}[cause]
}
