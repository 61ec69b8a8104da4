package audit

import (
	"strconv"
	"time"

	"github.com/go-json-experiment/json/jsontext"
)

// appendJSON writes what the tags of an Entry say, without reflection and
// without the closing brace.
func (e *Entry) appendJSON(b []byte) []byte {
	b = strconv.AppendInt(append(b, `{"v":`...), int64(e.Version), 10)
	b = append(e.Time.AppendFormat(append(b, `,"time":"`...), time.RFC3339Nano), '"')
	b = appendQuoted(append(b, `,"event":`...), e.Event)
	b = appendQuoted(append(b, `,"direction":`...), e.Direction)
	b = appendQuoted(append(b, `,"decision":`...), e.Decision)
	b = appendTexts(b,
		"peer", e.Peer, "caller", e.Caller, "tenant", e.Tenant, "issuer", e.Issuer, "subject", e.Subject,
		"on_behalf_of", e.OnBehalfOf, "hop", e.Hop, "remote", e.Remote, "method", e.Method, "path", e.Path, "operation", e.Operation)
	if len(e.Grants) > 0 {
		b = append(b, `,"grants":[`...)
		for _, grant := range e.Grants {
			b = append(appendQuoted(b, grant), ',')
		}
		b[len(b)-1] = ']'
	}
	if e.Status != 0 {
		b = strconv.AppendInt(append(b, `,"status":`...), int64(e.Status), 10)
	}
	b = appendTexts(b, "code", e.Code, "reason", e.Reason, "trace_id", e.TraceID)
	if e.DurationMS != 0 {
		b = strconv.AppendFloat(append(b, `,"duration_ms":`...), e.DurationMS, 'f', -1, 64)
	}
	if a := e.Attribution; a != nil {
		b = strconv.AppendBool(append(b, `,"signature_present":`...), a.SignaturePresent)
		b = strconv.AppendBool(append(b, `,"signature_verified":`...), a.SignatureVerified)
		b = appendTexts(b, "signature_error_code", a.SignatureErrorCode)
		b = appendQuoted(append(b, `,"resolved_tier":`...), a.ResolvedTier)
	}
	return appendTexts(b, "attestation_outcome", e.Attestation, "revocation_outcome", e.Revocation)
}

// appendTexts takes names and values in turn, and leaves out the empty values.
func appendTexts(b []byte, members ...string) []byte {
	for ; len(members) >= 2; members = members[2:] {
		if name, value := members[0], members[1]; value != "" {
			b = appendQuoted(append(append(append(b, `,"`...), name...), `":`...), value)
		}
	}
	return b
}

func appendQuoted(b []byte, text string) []byte {
	b, _ = jsontext.AppendQuote(b, text) // what is not UTF-8 has been replaced
	return b
}
