// Package problem writes a refusal as RFC 9457 problem details. Start with [Public] and [Local].
package problem

import (
	"cmp"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/tier"
)

// Header carries the code of a refusal that parley made. It is removed from an
// agent's replies, so a caller can tell a refusal from the agent's own answer.
const Header = "Parley-Error"

// ContentType is the media type of Details.
const ContentType = "application/problem+json"

// Details is the body of a refusal.
type Details struct {
	Title  string `json:"title"`
	Status int    `json:"status"`
	Code   string `json:"code"`
	Detail string `json:"detail,omitempty"`
	Remedy string `json:"remedy,omitempty"`
	// The tenant profile has these too.
	ErrorCode string `json:"errorCode,omitempty"`
	Instance  string `json:"instance,omitempty"`
	TraceID   string `json:"traceId,omitempty"`
	// Shortfall is set if the caller's tier was refused.
	Shortfall tier.Shortfall `json:"-"`
}

// Public describes err to someone on the network: its code and any limit that
// was passed, but no other reason.
func Public(err error) Details {
	e := fault.From(err)
	d := Details{Status: e.Code.Status(), Code: string(e.Code), Remedy: e.Code.Remedy()}
	if e.Code == fault.BodyTooLarge {
		d.Remedy = e.Remedy() // names the limit
	}
	if limit, ok := errors.AsType[fault.Limit](err); ok {
		d.Detail = string(limit)
	}
	d.Shortfall, _ = errors.AsType[tier.Shortfall](err)
	return d
}

// Local describes err in full, to a user of this machine.
func Local(err error) Details {
	e := fault.From(err)
	d := Public(err)
	d.Detail, d.Remedy = e.Reason(), e.Remedy()
	return d
}

// Write sends d as the reply.
func (d Details) Write(w http.ResponseWriter) {
	d.Title = http.StatusText(d.Status)
	if d.Shortfall.Min == "" {
		d.WriteAs(w, ContentType, d)
		return
	}
	// The members of Neotoma's envelope extend the problem.
	message := d.Shortfall.Error()
	d.WriteAs(w, ContentType, struct {
		Details
		ErrorCode string         `json:"error_code"`
		Message   string         `json:"message"`
		More      map[string]any `json:"details"`
		Timestamp time.Time      `json:"timestamp"`
	}{d, d.Code, message, map[string]any{
		"code": d.Code, "message": message, "hint": d.Remedy, "retryable": false,
		"min_tier": d.Shortfall.Min, "current_tier": d.Shortfall.Current,
	}, time.Now().UTC()})
}

// Members returns what a program can act on, for the error object of a protocol.
func (d Details) Members() map[string]string {
	members := map[string]string{"code": d.Code}
	if d.Shortfall.Min != "" {
		members["min_tier"], members["current_tier"] = d.Shortfall.Min, d.Shortfall.Current
	}
	return members
}

// IsAIP reports whether d is one of AIP's refusals, which have a shape of their own.
func (d Details) IsAIP() bool { return strings.HasPrefix(d.Code, "aip_") }

// AIP returns d as AIP's error object.
func (d Details) AIP() any {
	members := d.Members()
	members["message"] = cmp.Or(d.Detail, d.Remedy)
	return map[string]any{"error": members}
}

// WriteAs sends d's status and code, with the body that a protocol prescribes.
func (d Details) WriteAs(w http.ResponseWriter, contentType string, body any) {
	h := w.Header()
	h.Set("Content-Type", contentType)
	h.Set("Cache-Control", "no-store")
	h.Set(Header, d.Code)
	w.WriteHeader(d.Status)
	_ = json.NewEncoder(w).Encode(body) // the caller may have gone
}
