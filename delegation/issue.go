package delegation

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/biscuit"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/datalog"
	"github.com/parley-agents/parley/keys"
)

// A Signer is an identity with one of its Ed25519 keys.
type Signer struct {
	ID  identity.AIP
	Key keys.Signer
}

func (s Signer) check() error {
	if s.ID.IsZero() || s.Key == nil || s.Key.Public().Algorithm() != keys.Ed25519 {
		return fault.RequestInvalid.Errorf("a token is signed by an AIP identity with an Ed25519 key")
	}
	if key, ok := s.ID.Key(); ok && key != s.Key.Public() {
		return fault.RequestInvalid.Errorf("the key is not that of %s", s.ID)
	}
	return nil
}

// A Grant is what an issuer or a holder gives. No string in it may hold a
// quote, a backslash or a control character, and its prose may hold no markup.
type Grant struct {
	To      identity.AIP
	Scope   []string // capabilities; one that ends in * covers all that begin with the rest
	Domains []string // matched exactly
	Budget  *USD     // a ceiling on the cost of one call, not a balance
	Expires time.Time
	// Context says why, and a delegation must have one. Principal says on whose
	// behalf. Only the issuer can state it, and a delegation can at most repeat it.
	Context, Principal string
	// MaxDepth is how many delegations the chain may have in all, counted from
	// the issuer.
	MaxDepth *int
	// Ephemeral marks a grant to a sub-agent's aip:key identity. By default it
	// lasts five minutes.
	Ephemeral         bool
	RequireProvenance bool
	// Policy is up to 8 KiB of Datalog: facts, rules and `check if`. It sees the
	// request as tool, time and depth, and the facts of its own block and the
	// issuer's. With a recursive rule it is Advanced, and otherwise Standard.
	// Since depth grows, a check that wants a least depth allows a delegate what
	// it denies the delegator.
	Policy string
}

// Issue returns a chained token. Only the grant's Scope is required: by default
// the issuer holds the token, which lasts an hour and allows three delegations.
func Issue(s Signer, g Grant, now time.Time) (text string, err error) {
	g.MaxDepth = cmp.Or(g.MaxDepth, new(defaultMaxDepth))
	if g.Expires, err = g.expiry(now, chainedLifetime); err != nil {
		return "", err
	}
	if len(g.Scope) == 0 {
		return "", fault.RequestInvalid.Errorf("the issuer must state a scope")
	}
	p, err := g.program(authority, s.ID)
	if err != nil {
		return "", invalid(err)
	}
	return new(Chain).extend(s, p)
}

// Delegate returns the token with one more hop, which only the holder can add.
// What the grant leaves out is inherited, and its expiry is cut to the token's.
// Anything else that would widen the token is refused.
func (c *Chain) Delegate(s Signer, g Grant, now time.Time) (text string, err error) {
	switch {
	case c.Compact:
		return "", fault.AIPDepthExceeded.Errorf("a compact token has one hop only; its issuer can upgrade it to a chained one")
	case c.Completion != nil:
		return "", errCompleted
	case g.Principal != "" && c.Principal == "":
		return "", fault.RequestInvalid.Errorf("only the issuer can state a principal, and this token's issuer stated none").
			WithRemedy("Leave the principal out, or ask the issuer for a token that names it.")
	case g.MaxDepth != nil && *g.MaxDepth > c.MaxDepth:
		return "", fault.AIPDepthExceeded.Errorf("a hop cannot raise max_depth from %d to %d", c.MaxDepth, *g.MaxDepth)
	}
	if err := c.checkExpiry(now); err != nil {
		return "", err
	}
	parent := c.last()
	if g.Expires, err = g.expiry(now, parent.Expires.Sub(now)); err != nil {
		return "", err
	}
	if g.Expires.After(parent.Expires) {
		g.Expires = parent.Expires
	}
	g.Scope = inherit(g.Scope, parent.Scope)
	p, err := g.program(delegation, s.ID)
	if err != nil {
		return "", invalid(err)
	}
	return c.extend(s, p)
}

// expiry returns when the grant ends, in whole seconds.
func (g Grant) expiry(now time.Time, lifetime time.Duration) (time.Time, error) {
	if g.Ephemeral {
		lifetime = ephemeralLifetime
	}
	expires := g.Expires
	if expires.IsZero() {
		expires = now.Add(lifetime)
	}
	expires = expires.Truncate(time.Second)
	if !expires.After(now) {
		return expires, fault.RequestInvalid.Errorf("the expiry %s is not in the future", expires.UTC().Format(time.RFC3339))
	}
	return expires, nil
}

// program writes the grant in the order that the reference implementation reads.
func (g Grant) program(k kind, signer identity.AIP) (datalog.Program, error) {
	policy, err := parsePolicy(g.Policy)
	if err != nil {
		return policy, fmt.Errorf("policy: %w", err)
	}
	scope, domains := capability.Sorted(slices.Clone(g.Scope)), capability.Sorted(slices.Clone(g.Domains))
	if slices.ContainsFunc(domains, func(d string) bool { return d == "" || strings.Contains(d, "*") }) {
		return policy, errors.New("a domain is matched exactly, so it is not empty and has no *; name none to set no limit")
	}
	checks := []datalog.Check{scopeCheck(scope), ceilingCheck("time", datalog.DateOf(g.Expires))}
	var w writer
	w.text(kinds[k].signer, signer.String())
	w.text("delegate", g.To.String())
	w.text("context", g.Context)
	if k == authority {
		w.text("principal", g.Principal)
		w.text("right", scope...)
		w.text("domain", domains...)
		w.integer("max_depth", new(int64(*g.MaxDepth)))
	} else {
		w.text("domain", domains...)
		w.text("principal", g.Principal)
		// Only the issuer may state the fact, so a hop uses the template.
		if g.MaxDepth != nil {
			checks = append(checks, ceilingCheck("depth", datalog.Integer(*g.MaxDepth)))
		}
	}
	w.integer("budget_ceiling", (*int64)(g.Budget))
	w.flag("require_provenance", g.RequireProvenance)
	w = append(w, policy.Facts...)
	w.flag("ephemeral", g.Ephemeral)
	return datalog.Program{Facts: w, Rules: policy.Rules, Checks: append(checks, policy.Checks...)}, nil
}

func parsePolicy(source string) (datalog.Program, error) {
	p, err := datalog.Parse(source)
	for _, f := range p.Facts {
		if reserved(f.Name) {
			return p, fmt.Errorf("the fact %s is AIP's own", f.Name)
		}
	}
	return p, err
}

// Complete returns the token with the holder's report of its work. The result
// is a record that allows no call, but copies of the token as it was stay valid.
// Executor and Key come from the signer, and VerificationStatus is by default
// self_reported. Work can be reported after the token has expired.
func (c *Chain) Complete(s Signer, done Completion) (string, error) {
	var w writer
	w.text("status", done.Status)
	w.text("result_hash", done.ResultHash)
	w.text("verification_status", cmp.Or(done.VerificationStatus, "self_reported"))
	w.integer("tokens_used", done.TokensUsed)
	w.text("cost_usd", done.CostUSD)
	w.integer("duration_ms", done.DurationMS)
	w.text("ldp_provenance_id", done.LDPProvenanceID)
	w.text("aip_token_hash", c.Hash())
	return c.close(s, completion, w)
}

// Countersign returns a completed token with the verdict of the last delegator.
// It comes before any attestation, and never from the executor.
func (c *Chain) Countersign(s Signer, verified bool) (string, error) {
	return c.close(s, countersignature, writer{fact("verified", datalog.Bool(verified))})
}

// Attest returns a completed token with a third party's verdict. The status is
// peer_verified or human_verified.
func (c *Chain) Attest(s Signer, verified bool, status string) (string, error) {
	w := writer{fact("verified", datalog.Bool(verified))}
	w.text("verification_status", status)
	return c.close(s, attestation, w)
}

func (c *Chain) close(s Signer, k kind, facts writer) (string, error) {
	if c.Compact {
		return "", fault.RequestInvalid.Errorf("a compact token cannot take %s; its issuer can upgrade it to a chained one", kinds[k].name)
	}
	if !slices.Contains(follows[k], c.lastKind) {
		return "", fault.RequestInvalid.Errorf("%s cannot follow %s: the order is one completion, one counter-signature, then attestations", kinds[k].name, kinds[c.lastKind].name)
	}
	signer := fact(kinds[k].signer, datalog.String(s.ID.String()))
	return c.extend(s, datalog.Program{Facts: slices.Insert(facts, 0, signer)})
}

// extend signs p as the next block, if a verifier would admit it.
func (c *Chain) extend(s Signer, p datalog.Program) (string, error) {
	if err := s.check(); err != nil {
		return "", err
	}
	var b block
	if err := p.Validate(); err != nil {
		return "", invalid(err)
	}
	if err := b.read(p); err != nil {
		return "", invalid(err)
	}
	if err := c.admit(&b); err != nil {
		return "", err
	}
	sign := biscuit.New
	if b.kind != authority {
		sign = c.biscuit.Append
	}
	data, err := sign(s.Key, p)
	if errors.Is(err, biscuit.ErrSealed) {
		return "", invalid(err)
	} else if err != nil {
		return "", err
	}
	return readable(base64.URLEncoding.EncodeToString(data))
}

// readable returns text if it can be parsed, so that we never hand out a malformed token.
func readable(text string) (string, error) {
	if _, err := parse(text); err != nil {
		return "", invalid(err)
	}
	return text, nil
}

func invalid(err error) error { return fault.RequestInvalid.Errorf("%w", err) }
