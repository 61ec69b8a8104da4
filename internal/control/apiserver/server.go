// Package apiserver serves the agent's socket. A request's host picks the API,
// a peer or an outside service, and its user decides what it may do.
package apiserver

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/inbound"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/peercred"
	"github.com/parley-agents/parley/internal/outbound"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/localapi"
)

// maxRequest bounds the JSON of an API request.
const maxRequest = 8 << 20

// A Server needs all of its fields.
type Server struct {
	Self     *self.Self
	Tokens   *aip.Service
	Outbound *outbound.Client
	Gate     *inbound.Gate
	Log      *audit.Log
	// These belong to the daemon.
	Status  func() localapi.Status
	Edit    func(trust.Edit) (*trust.Snapshot, error)
	Rotate  func(context.Context, keystore.KeySpec) error
	Ready   func(context.Context) error
	Doctor  func(context.Context) localapi.Diagnosis
	Metrics http.Handler
	// Stopping ends the requests that would never end by themselves.
	Stopping context.Context
}

type right int

const (
	none right = iota
	mayCall
	mayAdminister
)

// An operation returns what to send as JSON, or nil if it has answered.
type operation func(*Server, http.ResponseWriter, *http.Request) (any, error)

// routes is the whole API, with the right that each part needs.
var routes = []struct {
	pattern string
	needs   right
	serve   operation
}{
	{"GET /v1/status", mayCall, (*Server).status},
	{"GET /v1/ready", mayCall, (*Server).ready},
	{"GET /v1/metrics", mayCall, (*Server).metrics},
	{"POST /v1/doctor", mayAdminister, (*Server).doctor},
	{"GET /v1/id", mayCall, (*Server).identity},
	{"GET /v1/peers", mayCall, (*Server).peers},
	{"PUT /v1/peers/{name}", mayAdminister, (*Server).putPeer},
	{"DELETE /v1/peers/{name}", mayAdminister, (*Server).removePeer},
	{"POST /v1/peers/{name}/ping", mayCall, (*Server).ping},
	{"POST /v1/sign", mayCall, (*Server).sign},
	{"POST /v1/verify", mayCall, (*Server).verify},
	{"POST /v1/explain", mayCall, (*Server).explain},
	{"POST /v1/tokens", mayCall, (*Server).issueToken},
	{"POST /v1/tokens/delegate", mayCall, (*Server).delegateToken},
	{"POST /v1/tokens/upgrade", mayCall, (*Server).upgradeToken},
	{"POST /v1/tokens/complete", mayCall, (*Server).completeToken},
	{"POST /v1/tokens/countersign", mayCall, (*Server).countersignToken},
	{"POST /v1/tokens/attest", mayAdminister, (*Server).attestToken},
	{"POST /v1/tokens/verify", mayCall, (*Server).verifyToken},
	{"POST /v1/tokens/show", mayCall, (*Server).showToken},
	{"POST /v1/tokens/revoke", mayAdminister, (*Server).revokeToken},
	{"POST /v1/tokens/publish", mayCall, (*Server).publishToken},
	{"GET /v1/tcts", mayCall, (*Server).tcts},
	{"DELETE /v1/tcts/{id}", mayAdminister, (*Server).revokeTCT},
	{"POST /v1/tcts/delegate", mayCall, (*Server).delegateTCT},
	{"GET /v1/keys", mayCall, (*Server).keys},
	{"POST /v1/keys", mayAdminister, (*Server).rotateAIPKey},
	{"POST /v1/id/rotate", mayAdminister, (*Server).rotateRoot},
	{"DELETE /v1/keys/{id}", mayAdminister, (*Server).removeAIPKey},
	{"GET /v1/services", mayCall, (*Server).services},
	{"GET /v1/documents", mayCall, (*Server).documents},
	{"GET /v1/log", mayAdminister, (*Server).log},
	{"GET /v1/openapi.yaml", mayCall, (*Server).openAPI},
}

type credentialsKey struct{}

// ConnContext is for [http.Server.ConnContext]. Without it nobody has any right.
func ConnContext(ctx context.Context, conn net.Conn) context.Context {
	creds, err := peercred.Of(conn)
	if err != nil {
		return ctx
	}
	return context.WithValue(ctx, credentialsKey{}, creds)
}

var ownUID = uint32(os.Geteuid()) //nolint:gosec // a uid is 32 bits

func rightOf(creds peercred.Credentials, socket config.Socket) right {
	switch {
	case creds.UID == ownUID:
		return mayAdminister
	case slices.Contains(socket.Users, config.User(creds.UID)),
		slices.ContainsFunc(creds.Groups, func(g uint32) bool { return slices.Contains(socket.Groups, config.Group(g)) }):
		return mayCall
	}
	return none
}

func requireRight(snapshot *trust.Snapshot, r *http.Request, needed right) error {
	creds, known := r.Context().Value(credentialsKey{}).(peercred.Credentials)
	if !known {
		return fault.Forbidden.Errorf("the kernel did not say who is calling")
	}
	switch held := rightOf(creds, snapshot.Config.Socket); {
	case held == none:
		return fault.Forbidden.Errorf("uid %d may not use this socket", creds.UID)
	case held < needed:
		return fault.Forbidden.Errorf("uid %d may call, but not administer", creds.UID).WithRemedy("Run this as the daemon's user.")
	}
	return nil
}

// issuable returns all that a request may give in a token of our own issuing.
// It fails if the request's user may not call at all.
func issuable(snapshot *trust.Snapshot, r *http.Request) ([]string, error) {
	if requireRight(snapshot, r, mayAdminister) == nil {
		return []string{"*"}, nil
	}
	return snapshot.Config.Socket.IssueScope, requireRight(snapshot, r, mayCall)
}

// Handler returns the socket's handler.
func (s *Server) Handler() http.Handler {
	api := http.NewServeMux()
	for _, route := range routes {
		api.HandleFunc(route.pattern, func(w http.ResponseWriter, r *http.Request) { s.operate(w, r, route.needs, route.serve) })
	}
	api.HandleFunc("/", notFound)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err := requireRight(s.Self.Trust.Load(), r, mayCall)
		switch {
		case err != nil:
			problem.Local(err).Write(w)
		case !strings.EqualFold(r.Host, "parley") && !strings.EqualFold(r.Host, "localhost"):
			s.Outbound.Serve(w, r, func(snapshot *trust.Snapshot) ([]string, error) { return issuable(snapshot, r) })
		case r.Header["Origin"] != nil || r.Header["Referer"] != nil:
			problem.Local(fault.Forbidden.Errorf("the API takes no request with an Origin or Referer").
				WithRemedy("Such a request comes from a web page or a redirect. Call the API directly.")).Write(w)
		case path.Clean(r.URL.Path) != r.URL.Path:
			notFound(w, r) // the mux would redirect
		default:
			api.ServeHTTP(w, r)
		}
	})
}

func notFound(w http.ResponseWriter, r *http.Request) {
	problem.Local(fault.NotFound.Errorf("the API has no %.16s %.128q", r.Method, r.URL.Path)).Write(w)
}

func (s *Server) operate(w http.ResponseWriter, r *http.Request, needs right, serve operation) {
	var result any
	// The body comes first, so that a user cannot hold it back and keep a right that is taken away meanwhile.
	err := bufferBody(r)
	if err == nil {
		err = requireRight(s.Self.Trust.Load(), r, needs)
	}
	if err == nil {
		result, err = serve(s, w, r)
	}
	if err != nil {
		problem.Local(err).Write(w)
	} else if result != nil {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(result) // the client may have gone
	}
}

func bufferBody(r *http.Request) error {
	data, err := io.ReadAll(io.LimitReader(r.Body, maxRequest+1))
	if len(data) > maxRequest {
		return fault.BodyTooLarge.Errorf("an API request is at most %d MiB", maxRequest>>20).WithRemedy("Send less, or make the call through the socket.")
	} else if err != nil {
		return fault.RequestInvalid.Errorf("the body did not arrive whole: %w", err)
	}
	r.Body = io.NopCloser(bytes.NewReader(data))
	return nil
}

func decode(r *http.Request, v any) error {
	data, err := io.ReadAll(r.Body) // which bufferBody has bounded
	if err == nil {
		err = strictjson.UnmarshalClosed(data, v)
	}
	if err != nil {
		return fault.RequestInvalid.Errorf("the request's JSON: %w", strictjson.Reword(err))
	}
	return nil
}
