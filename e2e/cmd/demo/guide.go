package main

import (
	"encoding/binary"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

const lastLine = "Press Ctrl-C to stop."

var plainWord = regexp.MustCompile(`^[\w/:.@-]+$`)

// guide is what the demo prints once it is ready. Each command is one whole line.
func (s *system) guide(sample sample, identity *edgev1.Identity, key string) string {
	var text strings.Builder
	fmt.Fprintf(&text, "\nAllot is at %s, in front of a demo API. The account %q is on the plan %q.\n", s.proxy.URL(), account, sample.Plan)
	printed := 0
	for _, call := range sample.Calls {
		if command, possible := curl(s.proxy.URL(), call, identity, key); possible {
			fmt.Fprintf(&text, "\n# %s\n%s\n", call.About, command)
			printed++
		}
	}
	if printed == 0 {
		fmt.Fprintf(&text, "\nEvery route needs a JWT or input that the demo cannot make up. The account's key is %s.\n", key)
	}
	fmt.Fprintf(&text, "\n# Usage reaches the ledger within a second or two.\nALLOT_SERVER=%s ALLOT_ADMIN_TOKEN=%s %s usage %s\n",
		s.planeURL(), quote(s.adminToken), allotCommand, account)
	fmt.Fprintf(&text, "\nDashboard: %s/ (log in with the admin token, or with the key)\nLogs and ledger: %s\n%s\n", s.planeURL(), s.dir, lastLine)
	return text.String()
}

// curl is not possible when only a JWT names a caller.
func curl(proxyURL string, call call, identity *edgev1.Identity, key string) (command string, possible bool) {
	words := []string{"curl", "-si"}
	target := call.Target
	switch {
	case call.public:
	case identity.Bearer:
		words = append(words, "-H", "Authorization: Bearer "+key)
	case identity.KeyHeader != "":
		words = append(words, "-H", identity.KeyHeader+": "+key)
	case identity.KeyQuery != "":
		separator := "?"
		if strings.Contains(target, "?") {
			separator = "&"
		}
		target += separator + url.Values{identity.KeyQuery: {key}}.Encode()
	case identity.TrustedHeader != "":
		words = append(words, "-H", identity.TrustedHeader+": "+account)
	default:
		return "", false
	}
	if call.method != "" && call.method != http.MethodGet && call.method != http.MethodPost {
		words = append(words, "-X", call.method)
	}
	input := ""
	if call.Protocol != "" {
		input = "printf " + quote(frameFormat(call.Body)) + " | "
		if call.Protocol == "grpc" {
			words = append(words, "--http2-prior-knowledge", "-H", "TE: trailers")
		}
		// Without -o, curl keeps binary output from a terminal.
		words = append(words, "-H", "Content-Type: application/"+call.Protocol, "--data-binary", "@-", "-o", "-")
	} else if call.Body != "" {
		words = append(words, "-H", "Content-Type: application/json", "-d", call.Body)
	}
	words = append(words, proxyURL+target)
	for i, word := range words {
		words[i] = quote(word)
	}
	return input + strings.Join(words, " "), true
}

// frameFormat has printf write a gRPC frame, since an argument cannot hold a zero byte.
func frameFormat(message string) string {
	var format strings.Builder
	for _, b := range binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message))) {
		fmt.Fprintf(&format, `\%03o`, b)
	}
	return format.String() + strings.NewReplacer(`\`, `\\`, "%", "%%").Replace(message)
}

// quote makes text one word for a POSIX shell.
func quote(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
