package render

import (
	"unicode/utf8"

	edgev1 "github.com/allotproxy/allot/proto/allot/edge/v1"
)

func (s *scene) appendText(dst []byte, template *edgev1.Template) []byte {
	for _, p := range template.GetParts() {
		dst = append(dst, p.Literal...)
		if p.Fact != edgev1.Fact_FACT_UNSPECIFIED {
			dst = s.appendValue(dst, s.value(p))
		}
	}
	return dst
}

func (s *scene) appendJSON(dst []byte, template *edgev1.Template) []byte {
	for _, p := range template.GetParts() {
		dst = append(dst, p.Literal...)
		switch {
		case p.Fact == edgev1.Fact_FACT_UNSPECIFIED:
		case !p.Typed:
			dst = s.appendInString(dst, s.value(p))
		case p.Fact == edgev1.Fact_FACT_LIMITS:
			dst = s.appendLimits(dst)
		case p.Fact == edgev1.Fact_FACT_VIOLATED:
			dst = s.appendViolated(dst)
		default:
			dst = s.appendTyped(dst, s.value(p))
		}
	}
	return dst
}

func (s *scene) appendTyped(dst []byte, v value) []byte {
	switch {
	case v.form == formNone || v.form == formUnlimited:
		return append(dst, "null"...)
	case v.form < formText:
		return s.appendValue(dst, v)
	default:
		return append(s.appendInString(append(dst, '"'), v), '"')
	}
}

func (s *scene) appendInString(dst []byte, v value) []byte {
	switch v.form {
	case formText:
		return appendEscaped(dst, v.text)
	case formIETFPolicy, formIETFState:
		return dst // They have quotes in them, and belong in headers.
	default:
		return s.appendValue(dst, v)
	}
}

func (s *scene) appendLimits(dst []byte) []byte {
	spokenOf := s.limit
	dst = append(dst, '[')
	for s.limit = range s.limits {
		meter := s.meter(s.limit)
		if meter == nil {
			continue
		}
		if dst = s.appendJSON(appendComma(dst), usageEntry); meter.Ceiling > 0 {
			dst = s.appendJSON(dst, usageCeiling)
		}
		if meter.Prepaid || meter.Credits != (Credits{}) {
			dst = s.appendJSON(dst, usageCredits)
		}
		dst = append(dst, '}')
	}
	s.limit = spokenOf
	return append(dst, ']')
}

func (s *scene) appendViolated(dst []byte) []byte {
	dst = append(dst, '[')
	if s.why != nil {
		for _, limit := range s.why.Limits {
			if limit >= 0 && limit < len(s.limits) {
				dst = s.appendTyped(appendComma(dst), text(s.limits[limit].Name))
			}
		}
	}
	return append(dst, ']')
}

// appendComma comes before each item of a list that dst has open.
func appendComma(dst []byte) []byte {
	if dst[len(dst)-1] == '[' {
		return dst
	}
	return append(dst, ',')
}

// appendEscaped writes the inside of a JSON string. Bytes that are not UTF-8 become U+FFFD.
func appendEscaped(dst []byte, content string) []byte {
	const digits = "0123456789abcdef"
	for _, r := range content {
		switch {
		case r == '"' || r == '\\':
			dst = append(dst, '\\', byte(r))
		case r < ' ':
			dst = append(dst, '\\', 'u', '0', '0', digits[r>>4], digits[r&0xf])
		default:
			dst = utf8.AppendRune(dst, r)
		}
	}
	return dst
}
