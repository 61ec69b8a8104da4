package inbound

import (
	"cmp"
	"context"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/tier"
)

// facts are all that it takes to decide on a call, now or again later. They
// hold no body, so a stream or a session can keep them.
type facts struct {
	method, target string
	// route is what the call matched in the snapshot matchedIn. If it is nil, noRoute says why.
	matchedIn *trust.Snapshot
	route     *config.Route
	noRoute   error

	prove.Proof
	action policy.Action
}

// admittedAs returns the facts of a call that the agent has received.
func (f facts) admittedAs(who policy.Identity) *facts {
	f.action.Admitted = &who
	return &f
}

// A verdict is a decision, with the look-ups that the later steps report or use.
type verdict struct {
	policy.Decision
	route  *config.Route
	signer prove.SignerRecord
}

// A decider looks up the arguments of [policy.Decide]. It has no rule of its own.
type decider struct {
	trust    *trust.Current
	replicas trust.Replicas
	lookUp   func(context.Context, *trust.Snapshot, *prove.Proof) (policy.Trust, prove.SignerRecord)
	host     string // of our origin
	now      func() time.Time
}

// decide waits for key sets, revocations and attestations until ctx ends.
func (d *decider) decide(ctx context.Context, s *trust.Snapshot, f *facts) (v verdict) {
	var rule policy.Route
	var trusted policy.Trust
	v.route, rule = d.route(s, f)
	trusted, v.signer = d.lookUp(ctx, s, &f.Proof)
	v.Decision = policy.Decide(f.Caller, f.action, rule, trusted, d.now())
	if v.Refusal == nil && !parsesBodyAlike(f.route, v.route) {
		v.Refusal = fault.RouteChanged.Errorf("the route %s now reads calls in another way", v.route.Path)
	}
	return v
}

// recheck is decide for an open call. It never waits.
func (d *decider) recheck(s *trust.Snapshot, f *facts) error {
	if err := d.replicas.CheckRecent(); err != nil {
		return err
	}
	return d.decide(cache.NoWaiting, s, f).Refusal
}

// allowed says which capabilities an open call's caller may use at this moment.
func (d *decider) allowed(f *facts) func(capability string) bool {
	s := d.trust.Load()
	_, rule := d.route(s, f)
	trusted, _ := d.lookUp(cache.NoWaiting, s, &f.Proof)
	return policy.Allowed(f.Caller, policy.Action{Admitted: f.action.Admitted}, rule, trusted, d.now())
}

// identify is the part of decide that needs no route.
func (d *decider) identify(ctx context.Context, s *trust.Snapshot, p *prove.Proof) (v verdict) {
	var trusted policy.Trust
	trusted, v.signer = d.lookUp(ctx, s, p)
	v.Identity, v.Refusal = policy.Identify(p.Caller, trusted, d.now())
	return v
}

// route returns the call's route in a snapshot, and its rule.
func (d *decider) route(s *trust.Snapshot, f *facts) (*config.Route, policy.Route) {
	route, err := f.route, f.noRoute
	if s != f.matchedIn {
		route, err = matchRoute(s, f.method, f.target)
	}
	if err != nil {
		return nil, policy.Route{Unknown: err}
	}
	cfg := s.Config
	anonymousWrites, writeTier := cmp.Or(route.AnonymousWrites, cfg.Attribution.AnonymousWrites), cfg.Attribution.MinTier
	if anonymousWrites == config.WritesReject && !tier.Reaches(writeTier, tier.UnverifiedClient) {
		writeTier = tier.UnverifiedClient
	}
	return route, policy.Route{
		Path: route.Path, Open: route.Access == config.AccessOpen, ForTenants: route.Access == config.AccessTenant, MCP: route.Protocol == config.ProtocolMCP,
		Capability: route.Capability, MinTier: route.MinTier, WriteTier: writeTier, WarnOfAnonymousWrites: anonymousWrites == config.WritesWarn,
		StrictSignatures: cfg.Signatures.Strict, RequireToken: cfg.RequireAIP || route.RequireAIP,
		Cost: delegation.USD(route.Cost), Domain: cmp.Or(route.Domain, d.host), ClientRoots: route.UnsafeClientRoots,
	}
}
