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
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/owners"
	"github.com/parley-agents/parley/internal/replay"
	"github.com/parley-agents/parley/internal/self"
	"github.com/parley-agents/parley/internal/sigkey"
	"github.com/parley-agents/parley/internal/spool"
	"github.com/parley-agents/parley/internal/tokens"
	"github.com/parley-agents/parley/internal/trust"
)

// maxTCTs bounds those that are remembered, by their bytes.
const maxTCTs = 16384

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
	// DecisionOnly says that another program passes the call on, and we see no reply.
	DecisionOnly bool

	route *config.Route
	// withheld says that the call has a body, or may have, which is not in Body.
	withheld bool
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
	// Warning is for the reply's X-Neotoma-Attribution-Warning.
	Warning string

	// reply, if set, must see the agent's answer before the caller does.
	reply func(*http.Response) error
	// oldSession, if set, has the target that the agent gets in place of the request's.
	oldSession *oldSession
	// lodger is set if Body is a stranger's.
	lodger *lodger
}

// Close frees the body.
func (a *Admission) Close() {
	if a.Body != nil {
		a.Body.Close()
	}
	a.lodger.leave()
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
	// Parking, if it is set before the first call, holds the exchanges that are half done.
	Parking Parking

	self     *self.Self
	tokens   *tokens.Service
	seen     replay.Claimer
	owners   *owners.Table
	spoolDir string
	room     room
	host     string // of our origin

	tcts                          *cache.Cache[cache.Digest, *handshake.TCT] // without their Token
	signers                       *sigkey.Resolver
	challenges                    *pending[*handshake.Challenge]
	challengeRate, referenceRate  *limiter
	redemptionRate, discoveryRate *limiter
	// Extended cards are signed apart, so that they cannot crowd out the public ones.
	publicCards, extendedCards *cardSignatures

	clients     *cache.Cache[string, string] // by MCP session
	oldSessions oldSessions
}

// NewGate returns a gate that keeps large bodies in spoolDir.
func NewGate(me *self.Self, aip *tokens.Service, seen replay.Claimer, owned *owners.Table, spoolDir string) *Gate {
	return &Gate{
		self: me, tokens: aip, seen: seen, owners: owned, spoolDir: spoolDir, room: newRoom(), host: me.Origin.Hostname(),
		tcts:           cache.New[cache.Digest, *handshake.TCT](maxTCTs),
		signers:        sigkey.NewResolver(aip.Network(), me.Now),
		discoveryRate:  newLimiter(discoveriesPerSecond, discoveriesBurst, me.Now),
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
	err = g.admit(ctx, s, req, &call)
	if err == nil {
		err = attribute(s, req, &call)
	}
	if errors.Is(err, fault.AttributionRequired) && call.Caller.failure != nil {
		err = call.Caller.failure // which is what the signer has to mend
	}
	if forTenants(call.Route) {
		err = inTenantTerms(err)
	}
	return call, err
}

func (g *Gate) admit(ctx context.Context, s *trust.Snapshot, req *Request, call *Admission) error {
	var errRoute error
	if call.Route, errRoute = s.Routes.Match(req.Method, req.Target); errors.Is(errRoute, fault.PathAmbiguous) {
		return errRoute
	}
	if err := checkNoTenant(s, req, call.Route); err != nil {
		return err
	}
	req.route = call.Route
	s, err := g.present(s, req)
	if err != nil {
		return err
	}
	if err := checkDecidable(req); err != nil {
		return err
	}
	signed, err := g.identifyOrFallBack(ctx, s, req, call)
	switch {
	case err != nil:
		return err
	case errRoute != nil && !call.Caller.trusted():
		// A stranger does not learn which routes there are.
		return fault.AuthenticationRequired.Errorf("%s, and the call has no TCT", fault.From(errRoute).Reason())
	case errRoute != nil:
		return errRoute
	}
	refusal := g.authorize(s, call.Caller, call.Route)
	if refusal != nil && !tokenMayBeInBody(req, call) && !nameMayBeInBody(call.Route, refusal) {
		return refusal
	}
	proved := call.Caller
	if err := g.takeBody(ctx, s, req, call, signed); err != nil {
		return err
	} else if call.Caller != proved {
		signed, refusal = nil, g.authorize(s, call.Caller, call.Route)
	}
	switch call.Route.Protocol {
	case config.ProtocolMCP:
		return g.admitMCP(s, req, call, refusal)
	case config.ProtocolA2A:
		return g.admitA2A(ctx, s, req, call, signed, refusal)
	}
	return refusal
}

// takeBody reads the body. One that is not the signed body undoes the signature.
func (g *Gate) takeBody(ctx context.Context, s *trust.Snapshot, req *Request, call *Admission, sig *signed) (err error) {
	if req.Length != 0 && !call.Caller.known() {
		var arrived func()
		call.lodger, arrived = g.room.lodge(ctx, req, int64(s.Config.Limits.Body))
		defer arrived()
	}
	if call.Body, err = g.readBody(s, req, call.Caller, sig); call.lodger != nil && call.lodger.ctx.Err() != nil {
		return ended(call.lodger.ctx)
	} else if errors.Is(err, fault.DigestMismatch) {
		if left := fallBack(s, req, err); left != nil {
			call.Caller, err = left, nil
		}
	}
	return err
}

// Sweep frees what has expired.
func (g *Gate) Sweep() {
	now := g.self.Now()
	g.tcts.Drop(func(_ cache.Digest, tct *handshake.TCT) bool { return now.After(tct.ExpiresAt) })
	g.signers.Sweep()
	g.challenges.sweep()
}
