// Package sdks runs the real openai, anthropic and grpcio packages for Python, with
// their default retries, through Envoy. The demo API's own count says what each call owes.
package sdks
