package delegation

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/keys"
)

// VerifyOptions say what a verifier knows and allows. The zero value accepts
// signed chains of aip:key identities in the Simple and Standard profiles.
type VerifyOptions struct {
	// Keys returns the valid keys of an aip:web identity. Verify returns its
	// error unchanged. It is asked about the issuer first, and about any other
	// signer only once all that comes before that signer's block has verified.
	Keys func(identity.AIP) ([]keys.PublicKey, error)
	// UnsafeUnsignedHops accepts delegations that their delegator did not sign,
	// as the reference implementation makes them. Whoever has seen a token can
	// then delegate it to itself.
	UnsafeUnsignedHops bool
	// Advanced accepts policies with recursive rules.
	Advanced bool
}

func (o VerifyOptions) keysOf(id identity.AIP) ([]keys.PublicKey, error) {
	if key, ok := id.Key(); ok {
		return []keys.PublicKey{key}, nil
	}
	if o.Keys == nil {
		return nil, fault.AIPIdentityUnresolvable.Errorf("the keys of %s are not known", id)
	}
	return o.Keys(id)
}

// Verify makes the checks that do not depend on the time or on a request: who
// signed each block, that the signer was entitled to, and that no hop widens
// the grant. The result stays true for as long as the keys in it are valid.
func (t *Token) Verify(opts VerifyOptions) (*Chain, error) {
	roots, err := opts.keysOf(t.Issuer())
	if err != nil {
		return nil, err
	}
	c := &Chain{Text: t.text, Compact: t.compact != nil, Hops: make([]Hop, 0, len(t.blocks)), biscuit: t.biscuit}
	root, signature, err := t.verifyRoot(roots)
	if err != nil {
		return nil, fault.AIPSignatureInvalid.Errorf("%w", err)
	}
	if c.Compact {
		c.issued = t.compact.issued
	}
	for i := range t.blocks {
		b, key := &t.blocks[i], root
		if err := c.admit(b); err != nil {
			return nil, err
		}
		if i > 0 {
			if key, signature, err = t.verifySigner(i, opts); err != nil {
				return nil, err
			}
		}
		c.add(b, key, signature)
		if c.Profile == Advanced && !opts.Advanced {
			return nil, fault.AIPTokenMalformed.Errorf("block %d has a recursive rule, and the advanced policy profile is not enabled", i)
		}
	}
	if c.Profile != Simple {
		for _, b := range t.blocks[:len(c.Hops)] {
			c.callPolicy = append(c.callPolicy, b.program)
		}
		c.sessionPolicy, c.verdicts = withoutToolChecks(c.callPolicy), newVerdicts(c.callPolicy)
	}
	return c, nil
}

// verifyRoot checks the first block. It returns the issuer's key, and the
// signature from which the hop's ID is derived.
func (t *Token) verifyRoot(roots []keys.PublicKey) (root keys.PublicKey, signature []byte, err error) {
	if t.compact != nil {
		i := slices.IndexFunc(roots, func(key keys.PublicKey) bool { return t.compact.Verify(key) == nil })
		if i < 0 {
			return root, nil, errors.New("the token is not signed by a current key of the issuer")
		}
		return roots[i], t.compact.Signature, nil
	}
	root, err = t.biscuit.Verify(roots)
	return root, t.biscuit.Blocks[0].Signature, err
}

// verifySigner is verifyRoot for a later block. The ID comes from the signer's own
// signature, because anyone who has the parent token can make a new outer signature.
func (t *Token) verifySigner(i int, opts VerifyOptions) (key keys.PublicKey, signature []byte, err error) {
	b, signed := &t.blocks[i], t.biscuit.Blocks[i]
	if signed.External == nil {
		if b.kind != delegation || !opts.UnsafeUnsignedHops {
			return key, nil, fault.AIPSignatureInvalid.Errorf("block %d is unsigned, so nothing proves that %s made it", i, b.signer)
		}
		return key, signed.Signature, nil
	}
	candidates, err := opts.keysOf(b.signer)
	if err != nil {
		return key, nil, err
	}
	key, ok := signed.SignedBy(candidates)
	if !ok {
		return key, nil, fault.AIPSignatureInvalid.Errorf("block %d is not signed, in this place, by a current key of %s", i, b.signer)
	}
	return key, signed.External, nil
}

// admit returns an error if b may not be the next block. It is used both to
// make a block and to verify one, so that the two cannot disagree.
func (c *Chain) admit(b *block) error {
	switch b.kind {
	case authority:
		return checkBudget(b.grant.Budget, nil)
	case delegation:
		return cmp.Or(b.mustBeBy(c.Holder()), c.checkNarrows(b))
	case completion:
		return b.mustBeBy(c.Holder())
	case countersignature:
		return cmp.Or(b.mustBeBy(c.last().Delegator), b.mustNotBeBy(c.Holder()))
	default:
		return b.mustNotBeBy(c.Holder())
	}
}

// mustNotBeBy keeps an executor from reviewing its own work, which it could
// otherwise do by first delegating to itself.
func (b *block) mustNotBeBy(executor identity.AIP) error {
	if b.signer == executor {
		return fault.AIPSignatureInvalid.Errorf("%s cannot review its own work", b.signer)
	}
	return nil
}

func (b *block) mustBeBy(rightful identity.AIP) error {
	if b.signer != rightful {
		return fault.AIPSignatureInvalid.Errorf("%s here must come from %s, not %s", kinds[b.kind].name, rightful, b.signer)
	}
	return nil
}

func (c *Chain) checkNarrows(b *block) error {
	g, parent, depth := b.grant, c.last(), len(c.Hops)
	if limit := c.depthAfter(g); depth > limit {
		return fault.AIPDepthExceeded.Errorf("hop %d is beyond the max_depth of %d", depth, limit)
	}
	for _, scope := range g.Scope {
		if !capability.Covers(parent.Scope, scope) {
			return fault.AIPScopeInsufficient.Errorf("hop %d widens the scope to %.64q", depth, scope)
		}
	}
	for _, domain := range g.Domains {
		if parent.Domains != nil && !slices.Contains(parent.Domains, domain) {
			return fault.AIPScopeInsufficient.Errorf("hop %d widens the domains to %.64q", depth, domain)
		}
	}
	if b.latest.After(parent.Expires) {
		return fault.AIPTokenExpired.Errorf("hop %d outlasts its parent, which expires at %s", depth, parent.Expires.Format(time.RFC3339))
	}
	if c.claimed != "" && g.Principal != "" && g.Principal != c.claimed {
		return fault.AIPTokenMalformed.Errorf("hop %d changes the principal to %.64q", depth, g.Principal).
			WithRemedy("Only the issuer can state a principal. Delegate without one, or ask the issuer for another token.")
	}
	return checkBudget(g.Budget, parent.Budget)
}

func checkBudget(budget, parent *USD) error {
	switch {
	case budget == nil:
	case *budget < 0:
		return fault.AIPBudgetExceeded.Errorf("the budget is negative")
	case parent != nil && *budget > *parent:
		return fault.AIPBudgetExceeded.Errorf("a hop raises the budget from $%s to $%s", *parent, *budget)
	}
	return nil
}

func (c *Chain) depthAfter(g Grant) int {
	switch {
	case g.MaxDepth == nil:
		return c.MaxDepth
	case len(c.Hops) == 0:
		return *g.MaxDepth
	}
	return min(c.MaxDepth, *g.MaxDepth)
}

func (c *Chain) add(b *block, key keys.PublicKey, signature []byte) {
	review := b.review
	review.Key, c.lastKind = key, b.kind
	switch b.kind {
	case completion:
		c.Completion, c.tokenHash = new(b.completion), b.tokenHash
		c.Completion.Key = key
	case countersignature:
		c.Countersignature = new(review)
	case attestation:
		c.Attestations = append(c.Attestations, review)
	default:
		c.addHop(b, key, signature)
	}
}

func (c *Chain) addHop(b *block, key keys.PublicKey, signature []byte) {
	var parent Hop
	if len(c.Hops) > 0 {
		parent = c.Last()
	}
	g, id := b.grant, sha256.Sum256(signature)
	c.MaxDepth = c.depthAfter(g)
	c.claimed = cmp.Or(c.claimed, g.Principal)
	if len(c.Hops) == 0 {
		c.Principal = g.Principal
	}
	c.Profile = max(c.Profile, b.profile())
	c.Hops = append(c.Hops, Hop{
		Delegator: b.signer, Delegate: g.To, Key: key, Signed: key != keys.PublicKey{}, ID: b64.Encode(id[:]),
		Context: g.Context, Ephemeral: g.Ephemeral, Policy: b.policy.Statements(),

		Scope: inherit(g.Scope, parent.Scope), Domains: inherit(g.Domains, parent.Domains),
		Budget: cmp.Or(g.Budget, parent.Budget), Expires: cmp.Or(g.Expires, parent.Expires),
		RequireProvenance: g.RequireProvenance || parent.RequireProvenance,
	})
}

func inherit(own, parent []string) []string {
	if len(own) == 0 {
		return parent
	}
	return own
}
