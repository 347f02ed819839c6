package bootstrap

const (
	// roomyBuffer is for a policy that is not known. It is well above the default max_body.
	roomyBuffer = 16 << 20
	// bodyMargin lets the filter see the part of a body that passes max_body, and refuse it itself.
	bodyMargin = 1 << 20
	// windowMargin lets a connection's other streams flow while one has filled its window.
	windowMargin = 8 << 20
)

// Buffer is how many bytes of one request's body Envoy holds before it answers 413.
// It is no larger than the policy needs, since a download that is abandoned pays for what is buffered.
func (c Config) Buffer() uint32 {
	if c.MaxBody == 0 {
		return roomyBuffer
	}
	return c.MaxBody + bodyMargin
}

// ConnectionWindow is how many bytes an HTTP/2 caller may send ahead, over all its streams.
func (c Config) ConnectionWindow() uint32 { return c.Buffer() + windowMargin }
