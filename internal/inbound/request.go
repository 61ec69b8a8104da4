package inbound

import (
	"context"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/audit"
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

	// route is the one under which the call is proved and read, or nil if there is none.
	route *config.Route
	// decisionOnly says that another program passes the call on, and we see no reply.
	decisionOnly bool
	// withheld says that the call has a body, or may have, which is not in Body.
	withheld bool
}

func (r *Request) path() string {
	path, _, _ := strings.Cut(r.Target, "?")
	return path
}

// protocol returns that of the route, or "".
func (r *Request) protocol() string {
	if r.route == nil {
		return ""
	}
	return r.route.Protocol
}

// logEntry begins the request's line in the log.
func (r *Request) logEntry(remote string) audit.Entry {
	return audit.Entry{
		Event: audit.EventCall, Direction: audit.In, Remote: remote, Method: r.Method, Path: r.path(),
		TraceID: field.TraceID(r.Header), Began: time.Now(), Stranger: true,
	}
}

// arrived describes a request from the network, for the gate and for the log.
func arrived(w http.ResponseWriter, r *http.Request, target string) (*Request, audit.Entry) {
	req := &Request{
		Method: r.Method, Target: target, Header: r.Header, Host: r.Host, Source: origin.Source(r.RemoteAddr),
		Body: &moving{r.Context(), r.Body, http.NewResponseController(w)}, Length: r.ContentLength,
	}
	return req, req.logEntry(r.RemoteAddr)
}

// moving is a body that must keep arriving, however long it takes in all.
type moving struct {
	ctx     context.Context // of its request
	body    io.Reader
	control *http.ResponseController
}

func (m *moving) Read(p []byte) (int, error) {
	n, err := m.body.Read(p)
	switch err {
	case nil:
		_ = m.control.SetReadDeadline(time.Now().Add(bodyStall))
	case io.EOF:
		_ = m.control.SetReadDeadline(time.Time{})
	}
	return n, err
}
