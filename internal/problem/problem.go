// Package problem writes a refusal as RFC 9457 problem details.
package problem

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/parley-agents/parley/internal/fault"
)

// Header carries the code of a refusal that parley made. It is removed from an
// agent's replies, so it also tells a caller that its request was not delivered.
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
}

// Public describes err to someone on the network: its code, but not its reason.
func Public(err error) Details {
	e := fault.From(err)
	d := Details{Status: e.Code.Status(), Code: string(e.Code), Remedy: e.Code.Remedy()}
	if e.Code == fault.BodyTooLarge {
		d.Remedy = e.Remedy() // names the limit
	}
	return d
}

// Local describes err in full, to a user of this machine.
func Local(err error) Details {
	e := fault.From(err)
	return Details{Status: e.Code.Status(), Code: string(e.Code), Detail: e.Reason(), Remedy: e.Remedy()}
}

// Write sends d as the reply.
func (d Details) Write(w http.ResponseWriter) {
	d.Title = http.StatusText(d.Status)
	d.WriteAs(w, ContentType, d)
}

// IsAIP reports whether d is one of AIP's refusals, which have a shape of their own.
func (d Details) IsAIP() bool { return strings.HasPrefix(d.Code, "aip_") }

// AIP returns d as AIP's error object.
func (d Details) AIP() any {
	return map[string]any{"error": map[string]string{"code": d.Code, "message": cmp.Or(d.Detail, d.Remedy)}}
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
