// Package credential reads who a request says it is from.
package credential

import (
	"crypto/sha256"
	"encoding/binary"
	"strings"
	"unicode/utf8"
	"unsafe"

	"github.com/allotproxy/allot/filter/internal/table"
	"github.com/allotproxy/allot/internal/admission"
	"github.com/allotproxy/allot/internal/owner"
	"github.com/allotproxy/allot/shared/render"
)

const (
	maxKeyBytes     = 512
	maxAccountBytes = 128
)

// Credential is what a caller presented: a key's hash, or an account's id and its hash.
type Credential struct {
	Hash [sha256.Size]byte
	// Subject is the account that a verified claim or a trusted header names.
	Subject string
}

// Owner is the key that the credential would be, or owner.Keyless.
func (c *Credential) Owner() owner.ID {
	if c.Subject != "" {
		return owner.Keyless
	}
	return owner.ID(binary.BigEndian.Uint64(c.Hash[:]))
}

// ID is a short name for the credential.
func (c *Credential) ID() table.ID {
	id := table.ID{binary.BigEndian.Uint64(c.Hash[:]), binary.BigEndian.Uint64(c.Hash[8:])}
	if c.Subject != "" {
		// Otherwise an account's id, sent as a key, would have that account cached as unknown.
		id[1] = ^id[1]
	}
	return id
}

// The ways in which a request can lack a credential.
var (
	// Missing is for a request that has none at all, and Unknown for one that nobody has.
	Missing     = &render.Refusal{Cause: render.Unauthenticated}
	Unknown     = &render.Refusal{Cause: render.Unauthenticated, BearerError: "invalid_token"}
	notAnID     = &render.Refusal{Cause: render.Unauthenticated, BearerError: "invalid_token", Message: "The account is not named by 1 to 128 bytes of text."}
	conflicting = &render.Refusal{
		Cause: render.BadRequest, Status: 400, Code: "conflicting_credentials", BearerError: "invalid_request",
		Message: "The request carries two different credentials. Send one.",
	}
)

// Read finds a routed request's credential: a verified claim first, then the
// trusted header, then an API key. If there is none, it says why.
func (c *Credential) Read(request *admission.Request) *render.Refusal {
	switch subject, key := gather(request); {
	case subject.conflict || subject.value == "" && key.conflict:
		return conflicting
	case subject.value != "" && !isAccountID(subject.value):
		return notAnID
	case subject.value != "":
		c.Hash, c.Subject = hashOf(subject.value), subject.value
	case key.malformed || len(key.value) > maxKeyBytes:
		return Unknown
	case key.value == "":
		return Missing
	default:
		c.Hash = hashOf(key.value)
	}
	return nil
}

func gather(request *admission.Request) (subject, key candidate) {
	identity := request.Rules.Policy.Identity
	for _, header := range request.Head.Headers {
		switch name := header[0]; {
		case name == identity.TrustedHeader:
			subject.add(header[1])
		case name == "authorization" || name == identity.KeyHeader || len(identity.MoreKeyHeaders) > 0:
			key.addHeader(header, identity)
		}
	}
	if identity.KeyParam != "" {
		value, agreed := request.Call.PathKey()
		key.add(value)
		key.malformed = key.malformed || !agreed
	}
	if identity.KeyQuery != "" {
		value, count := request.Call.Query(identity.KeyQuery)
		key.add(value)
		key.conflict = key.conflict || count > 1
	}
	if identity.JwtClaim != "" {
		if claim, ok := request.Claims.Claim(identity.JwtMetadata, identity.JwtClaim); ok {
			subject = candidate{value: strings.Clone(claim)}
		}
	}
	return subject, key
}

// candidate gathers the values that a request gives for one thing, which must all be the same.
type candidate struct {
	value               string
	conflict, malformed bool
}

func (c *candidate) add(value string) {
	if value = trimBlanks(value); value != "" {
		c.conflict = c.conflict || c.value != "" && c.value != value
		c.value = value
	}
}

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

func trimBlanks(text string) string {
	for text != "" && isBlank(text[0]) {
		text = text[1:]
	}
	for text != "" && isBlank(text[len(text)-1]) {
		text = text[:len(text)-1]
	}
	return text
}

func hashOf(text string) [sha256.Size]byte {
	return sha256.Sum256(unsafe.Slice(unsafe.StringData(text), len(text)))
}

func isAccountID(text string) bool {
	isControl := func(c rune) bool { return c < ' ' || 0x7f <= c && c < 0xa0 }
	return len(text) <= maxAccountBytes && utf8.ValidString(text) && !strings.ContainsFunc(text, isControl)
}
