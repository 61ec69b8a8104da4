package prove

import (
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// RecordRefusal logs the reason for a refusal, and returns what the caller is told.
func RecordRefusal(log audit.Recorder, req *Request, entry audit.Entry, err error) problem.Details {
	details := problem.Public(err)
	if req.ForTenants() {
		// The tenant profile demands these members. The log gets the same trace id.
		entry.TraceID = traceID(req.Header)
		details.ErrorCode, details.Detail, details.Instance, details.TraceID = details.Code, cmp.Or(details.Detail, details.Remedy), entry.Path, entry.TraceID
	}
	entry.Status = details.Status
	log.Record(entry, err)
	return details
}

// Advise sets the fields that tell a refused caller what to do next.
func Advise(reply http.Header, req *Request, err error) {
	AddChallenge(reply, err)
	if value := signatureError(req, err); value != "" {
		reply.Set("Signature-Error", value)
	}
	if fault.CodeOf(err).Status() == http.StatusUnauthorized {
		invite(reply, req)
	}
}

// WriteProblem sends a refusal, in the shape that AIP prescribes if it is one of AIP's.
func WriteProblem(w http.ResponseWriter, details problem.Details) {
	if details.IsAIP() {
		details.WriteAs(w, "application/json", details.AIP())
	} else {
		details.Write(w)
	}
}

// traceID returns that of a valid traceparent, or else a new one.
func traceID(h http.Header) string {
	if id := field.TraceID(h); id != "" {
		return id
	}
	var id [16]byte
	rand.Read(id[:])
	return hex.EncodeToString(id[:])
}

// ErrNoKey describes a signature that names no key. It refuses no call, because such a
// signature may be a CDN's, or meant for the agent.
var ErrNoKey = fault.SignatureInvalid.Errorf("the request has neither Signature-Key nor a signed Signature-Agent")

// FailureCode names a signature's failure as AAuth's verification does.
func FailureCode(failure error) string {
	switch code := fault.CodeOf(failure); {
	case errors.Is(failure, errOtherAuthority):
		return "authority_mismatch"
	case code == fault.SignatureInvalid:
		return "signature_invalid"
	case code == fault.ExpiredJWT:
		return "agent_token_expired"
	default:
		return string(code)
	}
}

// signatureError returns the value of Signature-Error for a refused request, or
// "" if its signature is not at fault.
func signatureError(req *Request, refusal error) string {
	h := req.Header
	if errors.Is(refusal, fault.ReplayDetected) && IsSigned(h) {
		return httpsig.ErrorField(fault.SignatureInvalid)
	} else if fault.CodeOf(refusal) != fault.InvalidInput {
		return httpsig.ErrorField(refusal)
	}
	// The list is complete, whichever check failed, so that a signer needs only one more attempt.
	p, keyField := signatureKeyProfile, "signature-key"
	if h["Signature-Key"] == nil && h["Signature-Agent"] != nil {
		keyField = "signature-agent"
		if h[field.TCT] == nil {
			p = webBotAuthProfile
		}
	}
	return "error=" + string(fault.InvalidInput) + ", required_input=" + toCover(req, p, keyField)
}

// invite tells a caller that is not a parley how it could prove itself.
func invite(h http.Header, req *Request) {
	if req.ForTenants() {
		h.Set("WWW-Authenticate", "Signature")
		h.Set("Accept-Signature", "sig="+innerList(required(req, tenantProfile, false, false))+`;created;expires;alg="ed25519"`)
		return
	}
	h.Set("WWW-Authenticate", "AIP")
	if req.Header[field.Receiver] != nil {
		return
	}
	h.Set("Accept-Signature", "sig="+toCover(req, signatureKeyProfile, "signature-key")+";created")
	h.Set("Accept-Signature-Scheme", "jkt-jwt, hwk, jwt, jwks_uri, x509")
	h.Set("Accept-Signature-Alg", "Ed25519, ES256, ES384, PS512, RS256")
	h.Set("AAuth-Requirement", "requirement=agent-token")
}

// toCover lists all that a signature of this request needs, by its profile, its
// route and the tokens that it carries.
func toCover(req *Request, p profile, keyField string) string {
	fromParley, further := req.Header[field.Receiver] != nil, []string{keyField}
	if fromParley {
		p, further = parleyProfile, append(further, "parley-receiver")
	}
	if carried, _ := aip.FromHeader(req.Header); carried.Component != "" {
		further = slices.Concat(further, wholeCall(req), []string{carried.Component})
	}
	if req.Header[field.Identity] != nil {
		further = append(further, "parley-identity")
	}
	return innerList(append(required(req, p, req.Header[field.TCT] != nil, fromParley), further...))
}

// innerList names each component once, since a signature may not repeat one.
func innerList(components []string) string {
	var quoted []string
	for _, name := range components {
		if name = `"` + name + `"`; !slices.Contains(quoted, name) {
			quoted = append(quoted, name)
		}
	}
	return "(" + strings.Join(quoted, " ") + ")"
}
