// Package inbound decides on what arrives from the network, and passes to the
// agent what it admits.
//
// Start with [Gate.Admit]: evidence becomes one [Caller], which is held against
// the rule of its route.
package inbound

import (
	"context"
	"errors"
	"io"
	"net/http"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/audit"
	"github.com/parley-agents/parley/internal/cache"
	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/owners"
	"github.com/parley-agents/parley/internal/replay"
	"github.com/parley-agents/parley/internal/self"
	"github.com/parley-agents/parley/internal/spool"
	"github.com/parley-agents/parley/internal/tier"
	"github.com/parley-agents/parley/internal/tokens"
	"github.com/parley-agents/parley/internal/trust"
)

// Verified tokens are remembered by their bytes. Strangers have a cache of
// their own, so that they cannot push a peer's token out.
const (
	peerTokens     = 16384
	strangerTokens = 1024
)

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
}

// An Admission is a call that may go to the agent. With a refusal, it has as
// much as was learnt. Close it either way.
type Admission struct {
	Caller *Caller
	Route  *config.Route
	Body   *spool.Body
	// Operation is what the message asks for, where the route has a protocol.
	Operation string
	// Needs are the capabilities that the message needs, beyond the route's.
	Needs []string

	// reply, if set, must see the agent's answer before the caller does.
	reply func(*http.Response) error
	// oldSession, if set, has the target that the agent gets in place of the request's.
	oldSession *oldSession
}

// Close frees the body.
func (a *Admission) Close() {
	if a.Body != nil {
		a.Body.Close()
	}
}

// Describe names the call in an entry of the log.
func (a *Admission) Describe(e *audit.Entry) {
	a.Caller.Describe(e)
	e.Operation = a.Operation
}

func (a *Admission) protocol() string {
	if a.Route == nil {
		return ""
	}
	return a.Route.Protocol
}

// A Gate is safe for concurrent use.
type Gate struct {
	self     *self.Self
	tokens   *tokens.Service
	seen     *replay.Store
	owners   *owners.Table
	spoolDir string
	host     string // of our origin

	tcts                         *cache.Cache[string, *handshake.TCT]
	peerKeys, strangerKeys       *cache.Cache[string, *requestKey]
	challenges                   *pending[*handshake.Challenge]
	challengeRate, referenceRate *limiter
	redemptionRate               *limiter
	// Extended cards are signed apart, so that they cannot crowd out the public ones.
	publicCards, extendedCards *cardSignatures

	clients     *cache.Cache[string, string] // by MCP session
	oldSessions oldSessions
}

// NewGate returns a gate that keeps large bodies in spoolDir.
func NewGate(me *self.Self, aip *tokens.Service, seen *replay.Store, owned *owners.Table, spoolDir string) *Gate {
	return &Gate{
		self: me, tokens: aip, seen: seen, owners: owned, spoolDir: spoolDir, host: me.Origin.Hostname(),
		tcts:           cache.New[string, *handshake.TCT](peerTokens),
		peerKeys:       cache.New[string, *requestKey](peerTokens),
		strangerKeys:   cache.New[string, *requestKey](strangerTokens),
		clients:        cache.New[string, string](maxClients),
		challenges:     newPending[*handshake.Challenge](maxChallenges, me.Now),
		challengeRate:  newLimiter(challengesPerSecond, maxChallenges, me.Now),
		redemptionRate: newLimiter(redemptionsPerSecond, redemptionsBurst, me.Now),
		referenceRate:  newLimiter(referencesPerSecond, referencesBurst, me.Now),
		publicCards:    newCardSignatures(me.Now),
		extendedCards:  newCardSignatures(me.Now),
	}
}

// Admit decides on a request. The body is read last, and only for a caller that
// may send it.
func (g *Gate) Admit(ctx context.Context, s *trust.Snapshot, req *Request) (call Admission, err error) {
	var errRoute error
	if call.Route, errRoute = s.Routes.Match(req.Method, req.Target); errors.Is(errRoute, fault.PathAmbiguous) {
		return call, errRoute
	}
	caller, signed, err := g.identify(ctx, s, req)
	if err != nil {
		return call, err
	}
	if call.Caller = caller; errRoute != nil && !caller.trusted() {
		// A stranger does not learn which routes there are.
		return call, fault.AuthenticationRequired.Errorf("%s, and the call has no TCT", fault.From(errRoute).Reason())
	} else if errRoute != nil {
		return call, errRoute
	}
	refusal := g.authorize(s, caller, call.Route)
	if refusal != nil && !tokenMayBeInBody(req, &call) && !nameMayBeInBody(call.Route, refusal) {
		return call, refusal
	}
	if call.Body, err = g.readBody(s, req, caller, signed); err != nil {
		return call, err
	}
	switch call.Route.Protocol {
	case config.ProtocolMCP:
		err = g.admitMCP(s, req, &call, refusal)
	case config.ProtocolA2A:
		err = g.admitA2A(ctx, s, req, &call, signed, refusal)
	}
	return call, err
}

// identify turns a request's evidence into a Caller. Evidence that fails is a
// refusal, never a way to become anonymous.
func (g *Gate) identify(ctx context.Context, s *trust.Snapshot, req *Request) (*Caller, *signed, error) {
	carried, err := tokens.FromHeader(req.Header)
	if err != nil {
		return nil, nil, err
	}
	caller, signed, err := g.identifySigner(s, req)
	if err == nil && carried.Value != "" {
		caller, err = g.tokenCaller(ctx, s, req, carried, caller, signed)
	}
	if err == nil {
		caller.named(clientIn(req.Header))
		g.rank(ctx, caller)
	}
	return caller, signed, err
}

func (g *Gate) identifySigner(s *trust.Snapshot, req *Request) (*Caller, *signed, error) {
	if err := g.checkReceiver(req.Header); err != nil {
		return nil, nil, err
	}
	tct, err := g.presentedTCT(req.Header)
	if err != nil {
		return nil, nil, err
	}
	caller := &Caller{Tier: tier.Anonymous}
	if tct != nil {
		if record, _ := g.self.Issued(tct.ID); record.Source != "" {
			return g.identifyDelegate(s, req, tct, record.Source)
		}
		if s.Pinned(tct.Subject.Key()) == nil && g.self.Vouching(tct.ID) == nil {
			return nil, nil, fault.PeerUnknown.Errorf("%s is no longer a peer's key", tct.Subject)
		}
		if caller, err = g.peerCaller(s, tct); err != nil {
			return nil, nil, err
		}
	}
	if req.Header["Signature-Key"] == nil {
		if tct != nil {
			err = g.provePossession(caller.peer, tct, req)
		}
		return caller, nil, err
	}

	signed, err := g.verifySignature(s, req, tct)
	if err != nil {
		return nil, nil, err
	}
	if tct == nil {
		return &Caller{ID: signed.key.Issuer, Key: signed.key.Identity, Tier: tier.Software}, signed, nil
	}
	// A parley asks for all that it may have, so it need only be told to ask again.
	if signed.fromParley && !capability.CoversAll(tct.Grants, s.Grantable(caller.peer)) {
		return nil, nil, fault.GrantsOutdated.Errorf("%s is allowed more than when it shook hands", caller.Peer)
	}
	return caller, signed, nil
}

// presentedTCT returns the request's TCT, which is ours and current, or nil if
// it has none.
func (g *Gate) presentedTCT(h http.Header) (tct *handshake.TCT, err error) {
	tokens := h[field.TCT]
	if len(tokens) > 1 {
		return nil, fault.RequestInvalid.Errorf("the call has more than one TCT")
	} else if len(tokens) == 0 {
		return tct, nil
	}
	now := g.self.Now()
	if tct, ok := g.tcts.Get(tokens[0]); ok && now.Before(tct.ExpiresAt) {
		return tct, nil
	}
	if tct, err = handshake.VerifyTCT(tokens[0], g.self.Current().AID, now); err != nil {
		return nil, err
	}
	// Under its one spelling: a JSON token has endless others, which would fill the cache.
	g.tcts.Put(tct.Token, tct)
	return tct, nil
}

// Sweep frees what has expired.
func (g *Gate) Sweep() {
	now := g.self.Now()
	g.tcts.Drop(func(_ string, tct *handshake.TCT) bool { return now.After(tct.ExpiresAt) })
	expired := func(_ string, key *requestKey) bool { return now.After(key.ExpiresAt) }
	g.peerKeys.Drop(expired)
	g.strangerKeys.Drop(expired)
	g.challenges.sweep()
}
