package admin

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/allotproxy/allot/controlplane/internal/ledger"
	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
	"github.com/allotproxy/allot/shared/amount"
	"github.com/allotproxy/allot/shared/render"
	"github.com/allotproxy/allot/shared/terms"
)

const unlimited = "unlimited"

// parser reads a request's fields, and keeps what was wrong with them.
type parser struct{ faults []string }

func (p *parser) fault(format string, args ...any) {
	p.faults = append(p.faults, fmt.Sprintf(format, args...))
}

func (p *parser) err() error {
	if len(p.faults) == 0 {
		return nil
	}
	return refuse(ledger.Invalid, "%s", strings.Join(p.faults, "; "))
}

func refuse(code ledger.Code, format string, args ...any) error {
	return &ledger.Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

func (p *parser) amount(what, text string) amount.Amount {
	parsed, err := amount.Parse(text)
	if err != nil {
		p.fault("%s, %.40q: %v", what, text, err)
	}
	return parsed
}

func (p *parser) maximums(texts map[string]string) ledger.Overrides {
	return p.byLimit("maximum", texts, func(what, text string) amount.Amount {
		if text == unlimited {
			return terms.Unlimited
		}
		return p.notNegative(what, text)
	})
}

// accountOverrides tells an account's prices from its maximums and ceilings.
func (p *parser) accountOverrides(texts map[string]string, edit *ledger.AccountEdit) {
	texts = maps.Clone(texts)
	for name, text := range texts {
		if ledger.IsPrice(name) {
			if delete(texts, name); edit.Prices == nil {
				edit.Prices = ledger.Prices{}
			}
			edit.Prices[name] = text
		}
	}
	edit.Set = p.maximums(texts)
}

func overrideTexts(maximums ledger.Overrides, prices ledger.Prices) map[string]string {
	texts := amountTexts(maximums)
	maps.Copy(texts, prices)
	return texts
}

func (p *parser) usage(texts map[string]string) ledger.Figures {
	return p.byLimit("usage", texts, p.notNegative)
}

func (p *parser) notNegative(what, text string) amount.Amount {
	parsed := p.amount(what, text)
	if parsed < 0 {
		p.fault("%s is negative", what)
	}
	return parsed
}

func (p *parser) byLimit(noun string, texts map[string]string, parse func(what, text string) amount.Amount) map[string]amount.Amount {
	if len(texts) == 0 {
		return nil
	}
	amounts := make(map[string]amount.Amount, len(texts))
	for _, limit := range slices.Sorted(maps.Keys(texts)) {
		amounts[limit] = parse(fmt.Sprintf("the %s of %.80q", noun, limit), texts[limit])
	}
	return amounts
}

// keyID does not repeat a bad id, since that is often the key itself.
func (p *parser) keyID(text string) uint64 {
	id, ok := render.ParseKeyID(text)
	if !ok {
		p.fault(`a key's id is "key_" and 16 hex digits, as in the list of an account's keys`)
	}
	return id
}

func (p *parser) optionalKeyID(text string) uint64 {
	if text == "" {
		return 0
	}
	return p.keyID(text)
}

func (p *parser) hash(text string) []byte {
	hash, err := hex.DecodeString(text)
	if err != nil || len(hash) != sha256.Size {
		p.fault("a key's sha256 is 64 hex digits")
		return make([]byte, sha256.Size)
	}
	return hash
}

func (p *parser) optionalTime(what string, at *timestamppb.Timestamp) *int64 {
	if at == nil {
		return nil
	}
	return new(p.time(what, at))
}

// time gives zero for an absent one.
func (p *parser) time(what string, at *timestamppb.Timestamp) int64 {
	if at != nil && !at.IsValid() {
		p.fault("%s is not a valid time", what)
	}
	return at.AsTime().UnixMicro()
}

func timestamp(us int64) *timestamppb.Timestamp { return timestamppb.New(time.UnixMicro(us)) }

func optionalTimestamp(us int64) *timestamppb.Timestamp {
	if us == 0 {
		return nil
	}
	return timestamp(us)
}

func maximumText(maximum amount.Amount) string {
	if maximum == terms.Unlimited {
		return unlimited
	}
	return maximum.String()
}

func amountTexts(amounts map[string]amount.Amount) map[string]string {
	texts := make(map[string]string, len(amounts))
	for limit, value := range amounts {
		texts[limit] = maximumText(value)
	}
	return texts
}

func optionalKeyID(id uint64) string {
	if id == 0 {
		return ""
	}
	return render.KeyID(id)
}

func kindText(kind edgev1.Kind) string {
	return strings.ToLower(strings.TrimPrefix(kind.String(), "KIND_"))
}

func each[From, To any](items []From, convert func(From) To) []To {
	converted := make([]To, len(items))
	for i, item := range items {
		converted[i] = convert(item)
	}
	return converted
}

// validText is for text from outside the API, since one bad byte would make a whole answer unsendable.
func validText(text string) string { return strings.ToValidUTF8(text, "\ufffd") }
