package inbound

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/wire/field"
)

// signatureError returns the value of Signature-Error for a refused request, or
// "" if its signature is not at fault.
func signatureError(req *Request, refusal error) string {
	h := req.Header
	if errors.Is(refusal, fault.ReplayDetected) && isSigned(h) {
		return httpsig.ErrorField(fault.SignatureInvalid)
	} else if fault.CodeOf(refusal) != fault.InvalidInput {
		return httpsig.ErrorField(refusal)
	}
	// The list is whole, whichever check failed, so that a signer needs one more attempt.
	p, keyField := signatureKeyProfile, "signature-key"
	if h["Signature-Key"] == nil && h["Signature-Agent"] != nil {
		if keyField = "signature-agent"; h[field.TCT] == nil {
			p = webBotAuthProfile
		}
	}
	return "error=" + string(fault.InvalidInput) + ", required_input=" + toCover(req, p, keyField)
}

// invite tells a caller that is not a parley how it could prove itself.
func invite(h http.Header, req *Request) {
	if forTenants(req.route) {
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
