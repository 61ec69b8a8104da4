package inbound

import (
	"cmp"
	"crypto/rand"
	"encoding/hex"
	"net/http"

	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// traceID returns that of a valid traceparent, or else a new one.
func traceID(h http.Header) string {
	if id := field.TraceID(h); id != "" {
		return id
	}
	var id [16]byte
	_, _ = rand.Read(id[:]) // never fails
	return hex.EncodeToString(id[:])
}

// addTenantMembers gives a refusal the members that the tenant profile asks
// for, and its entry in the log the same trace id.
func addTenantMembers(d *problem.Details, req *Request, entry *audit.Entry) {
	entry.TraceID = traceID(req.Header)
	d.ErrorCode, d.Detail, d.Instance, d.TraceID = d.Code, cmp.Or(d.Detail, d.Remedy), entry.Path, entry.TraceID
}
