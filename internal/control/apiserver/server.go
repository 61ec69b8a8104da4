// Package apiserver serves the agent's socket. A request's host selects the API, a peer or
// an outside service, and the local user who sent it determines what it may do.
//
// Start with [API.routes], which lists every operation with the right that it needs.
package apiserver

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"path"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/outbound"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// maxRequest bounds the JSON of an API request.
const maxRequest = 8 << 20

// API is the socket's operations, by subject. It needs all of its fields.
type API struct {
	Trust *trust.Current
	// Call sends a request that is for a peer or a service.
	Call func(http.ResponseWriter, *http.Request, outbound.Rights)

	Daemon     Daemon
	Peers      Peers
	Signatures Signatures
	Tokens     Tokens
	TCTs       TCTs
	Keys       Keys
}

// An operation returns what to send as JSON, or nil if it has answered.
type operation func(http.ResponseWriter, *http.Request) (any, error)

type route struct {
	pattern string
	needs   right
	serve   operation
}

func (a *API) routes() []route {
	return []route{
		{"GET /v1/status", mayCall, a.Daemon.status},
		{"GET /v1/ready", mayCall, a.Daemon.ready},
		{"GET /v1/metrics", mayCall, a.Daemon.metrics},
		{"POST /v1/doctor", mayAdminister, a.Daemon.doctor},
		{"GET /v1/id", mayCall, a.Daemon.identity},
		{"GET /v1/peers", mayCall, a.Peers.peers},
		{"PUT /v1/peers/{name}", mayAdminister, a.Peers.putPeer},
		{"DELETE /v1/peers/{name}", mayAdminister, a.Peers.removePeer},
		{"POST /v1/peers/{name}/ping", mayCall, a.Peers.ping},
		{"POST /v1/sign", mayCall, withBody(a.Signatures.sign)},
		{"POST /v1/verify", mayCall, a.Signatures.verify},
		{"POST /v1/explain", mayCall, withBody(a.Signatures.explain)},
		{"POST /v1/tokens", mayCall, withBody(a.Tokens.issueToken)},
		{"POST /v1/tokens/delegate", mayCall, withBody(a.Tokens.delegateToken)},
		{"POST /v1/tokens/upgrade", mayCall, withBody(a.Tokens.upgradeToken)},
		{"POST /v1/tokens/complete", mayCall, withBody(a.Tokens.completeToken)},
		{"POST /v1/tokens/countersign", mayCall, withBody(a.Tokens.countersignToken)},
		{"POST /v1/tokens/attest", mayAdminister, withBody(a.Tokens.attestToken)},
		{"POST /v1/tokens/verify", mayCall, withBody(a.Tokens.verifyToken)},
		{"POST /v1/tokens/show", mayCall, withBody(a.Tokens.showToken)},
		{"POST /v1/tokens/revoke", mayAdminister, withBody(a.Tokens.revokeToken)},
		{"POST /v1/tokens/publish", mayCall, withBody(a.Tokens.publishToken)},
		{"GET /v1/tcts", mayCall, a.TCTs.tcts},
		{"DELETE /v1/tcts/{id}", mayAdminister, a.TCTs.revokeTCT},
		{"POST /v1/tcts/delegate", mayCall, withBody(a.TCTs.delegateTCT)},
		{"GET /v1/keys", mayCall, a.Keys.keys},
		{"POST /v1/keys", mayAdminister, withBody(a.Keys.rotateAIPKey)},
		{"POST /v1/id/rotate", mayAdminister, withBody(a.Keys.rotateRoot)},
		{"DELETE /v1/keys/{id}", mayAdminister, a.Keys.removeAIPKey},
		{"GET /v1/services", mayCall, a.Signatures.services},
		{"GET /v1/documents", mayCall, a.Keys.documents},
		{"GET /v1/log", mayAdminister, a.Daemon.log},
		{"GET /v1/openapi.yaml", mayCall, a.Daemon.openAPI},
	}
}

// Handler returns the socket's handler.
func (a *API) Handler() http.Handler {
	api := http.NewServeMux()
	for _, route := range a.routes() {
		api.HandleFunc(route.pattern, func(w http.ResponseWriter, r *http.Request) { a.operate(w, r, route) })
	}
	api.HandleFunc("/", notFound)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err := requireRight(a.Trust.Load(), r, mayCall)
		switch {
		case err != nil:
			problem.Local(err).Write(w)
		case !strings.EqualFold(r.Host, "parley") && !strings.EqualFold(r.Host, "localhost"):
			a.Call(w, r, func(snapshot *trust.Snapshot) ([]string, error) { return issuable(snapshot, r) })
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

func (a *API) operate(w http.ResponseWriter, r *http.Request, route route) {
	var result any
	// The body comes first, so that a user cannot hold it back and keep a right that is taken away meanwhile.
	err := bufferBody(r)
	if err == nil {
		err = requireRight(a.Trust.Load(), r, route.needs)
	}
	if err == nil {
		result, err = route.serve(w, r)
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

// withBody returns an operation that decodes the request's JSON, and passes it to serve.
func withBody[T any](serve func(*http.Request, T) (any, error)) operation {
	return func(_ http.ResponseWriter, r *http.Request) (any, error) {
		var body T
		if err := decode(r, &body); err != nil {
			return nil, err
		}
		return serve(r, body)
	}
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
