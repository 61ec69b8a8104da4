// Package inbound takes a call from the network through its steps, and passes it to the agent.
//
// Start with [Gate.serve] in call.go, which lists the steps. Below this package, prove verifies
// credentials, upstream reaches the agent, and publish serves the daemon's own paths.
// The rules that allow or refuse a call are in package policy.
package inbound

import (
	"context"
	"time"

	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/policy/owners"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// A Prover verifies credentials. [prove.Prover] is one, and documents the methods.
type Prover interface {
	CatchUp(*trust.Snapshot, *prove.Request) (*trust.Snapshot, error)
	Prove(context.Context, *trust.Snapshot, *prove.Request) (prove.Proof, error)
	ProveToken(context.Context, *trust.Snapshot, *prove.Request, aip.Carried, *prove.Proof) error
}

// Options are what a Gate needs.
type Options struct {
	Trust    *trust.Current
	Replicas trust.Replicas
	// Origin is our public origin.
	Origin origin.Origin
	Prover Prover
	// ReadBody is [prove.Signatures.ReadBody], and LookUp is [prove.Lookup.Trusted].
	ReadBody func(*trust.Snapshot, *prove.Request, *policy.Identity, *prove.Signature) (*spool.Body, error)
	LookUp   func(context.Context, *trust.Snapshot, *prove.Proof) (policy.Trust, prove.SignerRecord)
	Owners   *owners.Table
	Cursors  *owners.Cursors
	// ExtendedCard turns the agent's extended A2A card into the one that a caller gets.
	ExtendedCard func(*trust.Snapshot, []byte) ([]byte, error)
	Log          audit.Recorder
	// Warn is called when traffic shows a mistake in the configuration.
	Warn func(error)
	Now  func() time.Time
}

// A Gate decides on incoming calls. It is safe for concurrent use.
type Gate struct {
	Options
	bodies    bodyLimits
	decider   *decider
	mcp       *mcpGuard
	a2a       *a2aGuard
	unguarded *unguardedMCP
}

// NewGate returns a Gate.
func NewGate(opts Options) *Gate {
	d := &decider{opts.Trust, opts.Replicas, opts.LookUp, opts.Origin.Hostname(), opts.Now}
	return &Gate{
		Options: opts, bodies: newBodyLimits(), decider: d,
		mcp:       newMCPGuard(opts.Trust, d, opts.Owners, opts.Cursors),
		a2a:       &a2aGuard{opts.Owners, opts.Cursors},
		unguarded: &unguardedMCP{log: opts.Log, warn: opts.Warn},
	}
}
