// Package inbound serves what arrives from the network: calls for the agent,
// handshakes, and the documents that we publish.
//
// Start with [Gate.serve], which takes a call through its steps. The rules that
// allow or refuse a call are in package policy.
package inbound

import (
	"context"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/policy/owners"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/state/replay"
)

// maxTCTs is how many verified TCTs are remembered, so that each is verified once.
const maxTCTs = 16384

// A Log records decisions. [audit.Log] is one.
type Log interface {
	Record(audit.Entry, error)
	RecordAttribution(audit.Entry, *audit.Attribution)
	RecordEnd(context.Context, audit.Entry)
}

// A Gate holds what the steps of a call need. It is safe for concurrent use.
type Gate struct {
	// Parking shares unfinished handshakes and challenges between replicas. It may be
	// nil, and must be set before the first call.
	Parking Parking

	self     *self.Self
	tokens   *aip.Service
	seen     replay.Claimer
	owners   *owners.Table
	log      Log
	spoolDir string
	room     room

	decider   *decider
	mcp       *mcpGuard
	a2a       *a2aGuard
	unguarded *unguardedMCP

	tcts                          *cache.Cache[cache.Digest, *handshake.TCT] // without their Token
	signers                       *sigkey.Resolver
	challenges                    *pending[*handshake.Challenge]
	challengeRate, referenceRate  *limiter
	redemptionRate, discoveryRate *limiter
	// Extended cards are signed apart, so that they cannot crowd out the public ones.
	publicCards, extendedCards *cardSignatures
}

// NewGate returns a gate that keeps large bodies in spoolDir. It calls warn when
// traffic shows a mistake in the configuration.
func NewGate(me *self.Self, tokens *aip.Service, seen replay.Claimer, owned *owners.Table, log Log, warn func(error), spoolDir string) (*Gate, error) {
	secret, err := me.Current().Derive([]byte("parley cursors"))
	if err != nil {
		return nil, err
	}
	cursors, err := owners.NewCursors(secret.Seed())
	if err != nil {
		return nil, err
	}
	signers, discoveryRate := sigkey.NewResolver(tokens.Network(), me.Now), newLimiter(discoveriesPerSecond, discoveriesBurst, me.Now)
	decider := &decider{self: me, tokens: tokens, signers: signers, host: me.Origin.Hostname()}
	return &Gate{
		self: me, tokens: tokens, seen: seen, owners: owned, log: log, spoolDir: spoolDir, room: newRoom(),
		decider:        decider,
		mcp:            newMCPGuard(me.Trust, decider, owned, cursors),
		a2a:            &a2aGuard{owned, cursors},
		unguarded:      &unguardedMCP{log: log, warn: warn},
		tcts:           cache.New[cache.Digest, *handshake.TCT](maxTCTs),
		signers:        signers,
		discoveryRate:  discoveryRate,
		challenges:     newPending[*handshake.Challenge](maxChallenges, me.Now),
		challengeRate:  newLimiter(challengesPerSecond, maxChallenges, me.Now),
		redemptionRate: newLimiter(redemptionsPerSecond, redemptionsBurst, me.Now),
		referenceRate:  newLimiter(referencesPerSecond, referencesBurst, me.Now),
		publicCards:    newCardSignatures(me.Now),
		extendedCards:  newCardSignatures(me.Now),
	}, nil
}

// Sweep frees what has expired.
func (g *Gate) Sweep() {
	now := g.self.Now()
	g.tcts.Drop(func(_ cache.Digest, tct *handshake.TCT) bool { return now.After(tct.ExpiresAt) })
	g.signers.Sweep()
	g.challenges.sweep()
}
