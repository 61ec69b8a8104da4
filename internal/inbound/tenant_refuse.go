package inbound

import (
	"crypto/rand"
	"encoding/hex"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/audit"
	"github.com/parley-agents/parley/internal/problem"
)

// traceparent is W3C Trace Context's field. Only a later version may have more parts.
var traceparent = regexp.MustCompile(`^([0-9a-f]{2})-([0-9a-f]{32})-([0-9a-f]{16})-[0-9a-f]{2}(-.*)?$`)

// traceID returns that of a valid traceparent, or else a new one.
func traceID(h http.Header) string {
	if lines := h["Traceparent"]; len(lines) == 1 {
		m := traceparent.FindStringSubmatch(lines[0])
		if m != nil && m[1] != "ff" && (m[1] != "00" || m[4] == "") && strings.Trim(m[2], "0") != "" && strings.Trim(m[3], "0") != "" {
			return m[2]
		}
	}
	var id [16]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

// addTenantMembers gives a refusal the members that the tenant profile asks
// for, and its entry in the log the same trace id.
func addTenantMembers(d *problem.Details, req *Request, entry *audit.Entry) {
	entry.TraceID = traceID(req.Header)
	d.ErrorCode, d.Detail, d.Instance, d.TraceID = d.Code, d.Remedy, entry.Path, entry.TraceID
}

// inviteTenant tells a tenant what its signature of this request must have.
func inviteTenant(h http.Header, req *Request) {
	var components []string
	for _, name := range required(req, tenantProfile, false, false) {
		if quoted := `"` + name + `"`; !slices.Contains(components, quoted) {
			components = append(components, quoted)
		}
	}
	h.Set("WWW-Authenticate", "Signature")
	h.Set("Accept-Signature", "sig=("+strings.Join(components, " ")+`);created;expires;alg="ed25519"`)
}
