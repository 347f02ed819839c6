package pricing

// Fault is why a request cannot be priced. It is the client's to mend, and costs nothing.
type Fault struct {
	// Status is 400, 413, 414 or 415, or a failed requirement's own.
	Status int
	// Code is a failed requirement's own, or one of those in docs/expressions.md.
	Code string
	// Message names the cause. It quotes the policy, and never the request.
	Message string
}

func invalidPath(message string) *Fault    { return &Fault{400, "invalid_path", message} }
func invalidHost(message string) *Fault    { return &Fault{400, "invalid_host", message} }
func pathTooLong(message string) *Fault    { return &Fault{414, "path_too_long", message} }
func invalidMethod(message string) *Fault  { return &Fault{400, "invalid_method", message} }
func ambiguousRoute(message string) *Fault { return &Fault{400, "ambiguous_route", message} }
func invalidBody(message string) *Fault    { return &Fault{400, "invalid_body", message} }
func bodyTooLarge(message string) *Fault   { return &Fault{413, "body_too_large", message} }
func invalidField(message string) *Fault   { return &Fault{400, "invalid_field", message} }

func unsupportedEncoding(message string) *Fault { return &Fault{415, "unsupported_encoding", message} }
