package inbound

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/revocation"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/manifest"
)

const maxNotice = 4 << 10

// A document is something that we publish to anyone.
type document func(*http.Request) (body []byte, contentType string, err error)

func asJSON(get func(context.Context) ([]byte, error)) document {
	return func(r *http.Request) ([]byte, string, error) {
		body, err := get(r.Context())
		return body, "application/json", err
	}
}

func inVersionAsked(get func(ctx context.Context, version string) ([]byte, error)) document {
	return func(r *http.Request) ([]byte, string, error) {
		body, err := get(r.Context(), self.VersionAsked(r.URL.RawQuery))
		return body, "application/json", err
	}
}

// document returns what we publish at path, or nil if that is the agent's.
func (h *Handler) document(path string) document {
	if card := h.cardDocument(path); card != nil || !strings.HasPrefix(path, "/.well-known/") {
		return card
	}
	tokens := h.gate.tokens
	switch path {
	case manifest.WellKnownPath:
		return inVersionAsked(h.manifest)
	case handshake.RevocationListPath:
		return inVersionAsked(h.self.RevocationList)
	case tokens.DocumentPath():
		return asJSON(func(context.Context) ([]byte, error) { return tokens.Document() })
	case revocation.Path:
		return h.revokedHops
	}
	if strings.HasPrefix(path, aip.ReferencePath) {
		return h.publishedToken
	}
	return nil
}

func (h *Handler) manifest(ctx context.Context, version string) ([]byte, error) {
	h.self.ListInterfaces(h.cardInterfaces(ctx))
	m, err := h.self.Manifest(ctx, version)
	if err != nil {
		return nil, err
	}
	return m.Document(), nil
}

func (h *Handler) revokedHops(r *http.Request) ([]byte, string, error) {
	after, _ := strconv.ParseInt(r.URL.Query().Get("after"), 10, 64) // without one, from the start
	page, err := h.gate.tokens.Revocations.Page(after)
	return page, "application/json", err
}

func (h *Handler) publishedToken(r *http.Request) ([]byte, string, error) {
	token, ok := h.gate.tokens.Published(strings.TrimPrefix(r.URL.Path, aip.ReferencePath))
	if !ok {
		return nil, "", fault.NotFound.Errorf("no such token is published")
	}
	return []byte(token), "text/plain", nil
}

func serveDocument(w http.ResponseWriter, r *http.Request, get document) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		problem.Public(fault.RouteUnknown.Errorf("a document is fetched with GET")).Write(w)
		return
	}
	body, contentType, err := get(r)
	if err != nil {
		problem.Public(err).Write(w)
		return
	}
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Cache-Control", cmp.Or(w.Header().Get("Cache-Control"), "no-store"))
	_, _ = w.Write(body) //nolint:gosec // of our own making
}

// serveNotice takes a peer's word that it has revoked a token.
func (h *Handler) serveNotice(w http.ResponseWriter, r *http.Request, target string) {
	req, entry := arrived(w, r, target)
	peer, notice, err := h.gate.admitNotice(h.self.Trust.Load(), req)
	if err == nil {
		entry.Peer, entry.Caller = peer.Entry.Name, peer.Entry.AID
		err = h.gate.tokens.Revocations.Hear(peer.AIP, notice)
	}
	if err != nil {
		h.refuse(w, req, entry, err)
		return
	}
	h.self.Trust.Recheck()
	entry.Status = http.StatusNoContent
	h.log.Record(entry, nil)
	w.WriteHeader(entry.Status)
}

// admitNotice needs a pinned key's signature and no handshake, since a notice
// can only take away what its sender gave.
func (g *Gate) admitNotice(s *trust.Snapshot, req *Request) (*trust.Peer, []byte, error) {
	p, err := g.proveKey(s, req)
	if err != nil {
		return nil, nil, err
	}
	peer := s.Pinned(p.caller.Key())
	if peer == nil || p.signature == nil {
		return nil, nil, fault.PeerUnknown.Errorf("a revocation notice must be signed by a peer")
	}
	if req.Length < 0 || req.Length > maxNotice {
		return nil, nil, fault.RequestInvalid.Errorf("a revocation notice states its length, of at most %d bytes", maxNotice)
	}
	body, err := g.readBody(s, req, &policy.Identity{Trusted: true, Known: true}, p.signature)
	defer body.Close() //nolint:staticcheck // a refusal may hold a body too
	if err != nil {
		return nil, nil, err
	}
	notice, err := io.ReadAll(body.Reader())
	return peer, notice, err
}
