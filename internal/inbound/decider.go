package inbound

import (
	"cmp"
	"context"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/credential/sigkey"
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

	proof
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
	signer signerRecord
}

// A decider looks up the arguments of [policy.Decide]. It has no rule of its own.
type decider struct {
	self    *self.Self
	tokens  *aip.Service
	signers *sigkey.Resolver
	host    string // of our origin
}

// decide waits for key sets, revocations and attestations until ctx ends.
func (d *decider) decide(ctx context.Context, s *trust.Snapshot, f *facts) (v verdict) {
	var rule policy.Route
	var standing policy.Trust
	v.route, rule = d.route(s, f)
	standing, v.signer = d.lookUp(ctx, s, &f.proof)
	v.Decision = policy.Decide(f.caller, f.action, rule, standing, d.self.Now())
	if v.Refusal == nil && !readsAlike(f.route, v.route) {
		v.Refusal = fault.RouteChanged.Errorf("the route %s now reads calls in another way", v.route.Path)
	}
	return v
}

// recheck is decide for an open call. It never waits.
func (d *decider) recheck(s *trust.Snapshot, f *facts) error {
	if err := d.self.Store.Stale(); err != nil {
		return err
	}
	return d.decide(cache.NoWaiting, s, f).Refusal
}

// allowed says which capabilities an open call's caller may use at this moment.
func (d *decider) allowed(f *facts) func(capability string) bool {
	s := d.self.Trust.Load()
	_, rule := d.route(s, f)
	standing, _ := d.lookUp(cache.NoWaiting, s, &f.proof)
	return policy.Allowed(f.caller, policy.Action{Admitted: f.action.Admitted}, rule, standing, d.self.Now())
}

// identify is the part of decide that needs no route.
func (d *decider) identify(ctx context.Context, s *trust.Snapshot, p *proof) (v verdict) {
	var standing policy.Trust
	standing, v.signer = d.lookUp(ctx, s, p)
	v.Identity, v.Refusal = policy.Identify(p.caller, standing, d.self.Now())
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
		Path: route.Path, Open: route.Access == config.AccessOpen, ForTenants: forTenants(route), MCP: route.Protocol == config.ProtocolMCP,
		Capability: route.Capability, MinTier: route.MinTier, WriteTier: writeTier, WarnOfAnonymousWrites: anonymousWrites == config.WritesWarn,
		StrictSignatures: cfg.Signatures.Strict, RequireToken: cfg.RequireAIP || route.RequireAIP,
		Cost: delegation.USD(route.Cost), Domain: cmp.Or(route.Domain, d.host), ClientRoots: route.UnsafeClientRoots,
	}
}

func (d *decider) tokenSettings(cfg *config.Config) policy.TokenSettings {
	return policy.TokenSettings{
		Self: d.self.AIP, AdvancedPolicy: cfg.AdvancedPolicy, MinimumProfile: cfg.MinimumPolicyProfile, ClockSkew: time.Duration(cfg.ClockSkew),
	}
}
