package prove

import (
	"context"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// bodyStall is how long a request's body may stand still.
const bodyStall = 30 * time.Second

// A Request is a call as it arrived.
type Request struct {
	Method string
	// Target is the path and query, exactly as they were sent.
	Target string
	Header http.Header
	// Source is the address that limits are counted by.
	Source string
	Body   io.Reader
	// Length is the body's announced length, or -1.
	Length int64
	// Host chooses among the tenants' hosts, and elsewhere only helps to explain a failure.
	Host string

	// Route is the one under which the call is proved and read, or nil if there is none.
	Route *config.Route
	// DecisionOnly says that another program passes the call on, and we see no reply.
	DecisionOnly bool
	// Withheld says that the call has, or may have, a body that is not in Body.
	Withheld bool
}

// Path returns the target without its query.
func (r *Request) Path() string {
	path, _, _ := strings.Cut(r.Target, "?")
	return path
}

// Protocol returns the route's protocol, or "".
func (r *Request) Protocol() string {
	if r.Route == nil {
		return ""
	}
	return r.Route.Protocol
}

// ForTenants reports whether the route takes only the signatures of tenants.
func (r *Request) ForTenants() bool { return r.Route != nil && r.Route.Access == config.AccessTenant }

// LogEntry begins the request's line in the log.
func (r *Request) LogEntry(remote string) audit.Entry {
	return audit.Entry{
		Event: audit.EventCall, Direction: audit.In, Remote: remote, Method: r.Method, Path: r.Path(),
		TraceID: field.TraceID(r.Header), Began: time.Now(), Stranger: true,
	}
}

// LimitStall sets the deadline for the start of a request's body. Call it first for every
// request, since it also limits net/http's own reading of a body that we refused.
func LimitStall(w http.ResponseWriter, r *http.Request) {
	if r.ContentLength != 0 {
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(bodyStall))
	}
}

// Arrived describes a request from the network, and begins its line in the log.
func Arrived(w http.ResponseWriter, r *http.Request) (*Request, audit.Entry) {
	req := &Request{
		Method: r.Method, Target: proxy.Target(r), Header: r.Header, Host: r.Host, Source: origin.Source(r.RemoteAddr),
		Body: &NetworkBody{r.Context(), r.Body, http.NewResponseController(w)}, Length: r.ContentLength,
	}
	return req, req.LogEntry(r.RemoteAddr)
}

// A NetworkBody fails if it stalls. It may take any time in all, as long as it keeps arriving.
type NetworkBody struct {
	ctx     context.Context // of its request
	body    io.Reader
	control *http.ResponseController
}

func (b *NetworkBody) Read(p []byte) (int, error) {
	n, err := b.body.Read(p)
	switch err {
	case nil:
		_ = b.control.SetReadDeadline(time.Now().Add(bodyStall))
	case io.EOF:
		_ = b.control.SetReadDeadline(time.Time{})
	}
	return n, err
}

// Interrupt makes a Read that is waiting fail.
func (b *NetworkBody) Interrupt() { _ = b.control.SetReadDeadline(time.Unix(1, 0)) }

// ReadBody takes a request's body, and for a signed request makes sure that it
// is the signed body and that the request is new. Close what it returns, even
// with an error: a body that is merely not the signed one is returned.
func (x *Signatures) ReadBody(s *trust.Snapshot, req *Request, who *policy.Identity, sig *Signature) (*spool.Body, error) {
	limit := int64(s.Config.Limits.Body)
	if sig == nil {
		req.markAuthenticated(who)
		return spool.Read(req.Body, req.Length, limit, io.Discard, x.SpoolDir)
	}
	// The record is written before the body is read, because a slow copy could otherwise outlast
	// the original's record. It is removed if the body fails, because an altered copy that
	// arrived first would otherwise get the original refused as a replay.
	record := sig.record
	if record.Tenant == "" {
		record.Trusted = who.Trusted
	}
	if err := x.Seen.Claim(record); err != nil {
		return nil, err
	}
	req.markAuthenticated(who)
	body, err := x.ReadSignedBody(req, sig, limit)
	if err != nil {
		x.Seen.Release(record)
	}
	return body, err
}

// markAuthenticated marks a known caller's connection, so that it is not closed to make room
// for others while a long body arrives.
func (r *Request) markAuthenticated(who *policy.Identity) {
	if body, fromNetwork := r.Body.(*NetworkBody); fromNetwork && who.Known {
		connlimit.Authenticated(body.ctx)
	}
}

// ReadSignedBody checks a body against its signed digest, and records nothing against replay.
func (x *Signatures) ReadSignedBody(req *Request, sig *Signature, limit int64) (*spool.Body, error) {
	if req.Length == 0 && !sig.Covers("content-digest") {
		return &spool.Body{}, nil
	}
	digest, errField := httpsig.NewDigestVerifier(req.Header)
	if !sig.Covers("content-digest") { // which checkCoverage has allowed
		return spool.Read(req.Body, req.Length, limit, io.Discard, x.SpoolDir)
	}
	var hash io.Writer = digest
	if errField != nil {
		hash = io.Discard
	}
	body, err := spool.Read(req.Body, req.Length, limit, hash, x.SpoolDir)
	switch {
	case err != nil:
		return nil, err
	case errField != nil:
		return body, errField
	}
	return body, digest.Verify()
}
