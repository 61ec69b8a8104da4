package aip

import (
	"cmp"
	"context"
	"crypto/rand"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

const maxSubAgents = 65536

// A subAgent is an identity that we made for an ephemeral grant. Its key is
// derived when needed, and never leaves the daemon.
type subAgent struct {
	ID        identity.AIP `json:"id"`
	Salt      []byte       `json:"salt"`
	ExpiresAt time.Time    `json:"expires_at"`
}

func (a subAgent) Key() string       { return a.ID.String() }
func (a subAgent) Expiry() time.Time { return a.ExpiresAt }

// IssuerOptions are what an Issuer needs.
type IssuerOptions struct {
	Keys         *keystore.Current
	Trust        *trust.Current
	Identity     *Identity
	Verifier     *Verifier
	References   *References
	CheckRevoked func(*delegation.Chain) error
	Now          func() time.Time
}

// An Issuer signs new tokens and new blocks, as our identity or as one of its
// sub-agents. It is safe for concurrent use.
type Issuer struct {
	IssuerOptions
	subAgents *store.Table[subAgent]
	certified cache.Group[[2]keys.PublicKey, string] // by signer and key
}

// OpenIssuer reads the sub-agents from db.
func OpenIssuer(db *store.DB, opts IssuerOptions) (*Issuer, error) {
	subAgents, err := store.OpenTable[subAgent](db, "sub_agents", nil)
	return &Issuer{opts, subAgents, cache.NewGroup[[2]keys.PublicKey, string](maxCached, opts.Now)}, err
}

// Sweep forgets the sub-agents whose grants ended long ago.
func (i *Issuer) Sweep() error { return i.subAgents.Sweep() }

// Who returns the identity that a peer's name, our own, or an identifier stands for.
func (i *Issuer) Who(name string) (identity.AIP, error) {
	if peer := i.Trust.Load().ByName(name); peer != nil && peer.AIP.IsZero() {
		return identity.AIP{}, fault.RequestInvalid.Errorf("%s has a P-256 key, and was pinned without its AIP identifier", name).
			WithRemedy("Run the whole line that its `parley id` prints, with --aip.")
	} else if peer != nil {
		return peer.AIP, nil
	} else if name == i.Keys.Load().Name {
		return i.Identity.id, nil
	}
	id, err := identity.ParseAIP(name)
	if err != nil {
		return id, fault.NoSuchPeer.Errorf("%.80q is neither a peer nor an AIP identifier", name).
			WithRemedy("Give a name from `parley peer list`, or the `aip` of the other's `parley id --json`.")
	}
	return id, nil
}

// signerFor returns the signer for id if that is one of our sub-agents, and otherwise
// our own. Adding the block fails if the token is not meant for that signer.
func (i *Issuer) signerFor(id identity.AIP) delegation.Signer {
	if key := i.subAgentKey(id); key != nil {
		return delegation.Signer{ID: id, Key: key}
	}
	return i.Identity.signer()
}

func (i *Issuer) subAgentKey(id identity.AIP) *keys.PrivateKey {
	if id == i.Identity.id {
		return nil
	}
	sub, ok, _ := i.subAgents.Find(id.String()) // without its key, what we sign is refused
	if !ok {
		return nil
	}
	key, _ := i.Keys.Load().Derive(sub.Salt) // it was derived once before
	return key
}

func (i *Issuer) presentingSubAgent(ctx context.Context, text string) *keys.PrivateKey {
	if i.subAgents.Len() == 0 && !i.Identity.shared {
		return nil
	}
	if id, ok := i.References.publishedID(text); ok {
		text, _ = i.References.Published(id)
	}
	chain, err := i.Verifier.Read(ctx, text)
	if err != nil || chain.Holder() == i.Identity.id {
		return nil // the receiver will say what is wrong with it
	}
	if key := i.subAgentKey(chain.Holder()); key != nil {
		return key
	}
	return i.subAgentKey(chain.Last().Delegator)
}

// Issue makes a token with our own authority.
func (i *Issuer) Issue(ctx context.Context, grant delegation.Grant, compact bool) (*delegation.Chain, error) {
	if grant.Ephemeral && !i.Trust.Load().Config.AllowEphemeralGrants {
		return nil, fault.AIPScopeInsufficient.Errorf("allow_ephemeral_grants is off")
	}
	issue := delegation.Issue
	if compact {
		issue = delegation.IssueCompact
	}
	text, err := issue(i.Identity.signer(), grant, i.Now())
	if err != nil {
		return nil, err
	}
	return i.Verifier.Read(ctx, text)
}

// Delegate narrows a token that we hold. An ephemeral grant that names no delegate
// goes to a new sub-agent.
func (i *Issuer) Delegate(ctx context.Context, text string, grant delegation.Grant) (*delegation.Chain, error) {
	now := i.Now()
	var sub subAgent
	if grant.Ephemeral && grant.To.IsZero() {
		var err error
		if sub, err = i.newSubAgent(); err != nil {
			return nil, err
		}
		grant.To = sub.ID
	}
	if _, toKey := grant.To.Key(); toKey && !i.Trust.Load().Config.AllowEphemeralGrants {
		return nil, fault.AIPScopeInsufficient.Errorf("allow_ephemeral_grants is off, so no hop may go to an aip:key identity")
	}
	chain, err := i.extend(ctx, text, func(parent *delegation.Chain) (string, error) {
		if err := cmp.Or(i.CheckRevoked(parent), i.Verifier.checkSigners(ctx, parent)); err != nil {
			return "", err
		}
		return parent.Delegate(i.signerFor(parent.Holder()), grant, now)
	})
	if err != nil || sub.ID.IsZero() {
		return chain, err
	}
	sub.ExpiresAt = chain.Last().Expires
	return chain, i.subAgents.Put(sub)
}

func (i *Issuer) newSubAgent() (subAgent, error) {
	if i.subAgents.Len() >= maxSubAgents {
		return subAgent{}, fault.RateLimited.Errorf("the sidecar holds %d sub-agents' keys", maxSubAgents).
			WithRemedy("Let the sub-agent bring its own key, with --to. A key is kept for a day after its grant ends.")
	}
	sub := subAgent{Salt: make([]byte, 32)}
	rand.Read(sub.Salt)
	key, err := i.Keys.Load().Derive(sub.Salt)
	if err == nil {
		sub.ID, err = identity.NewAIP(key.Public())
	}
	return sub, err
}

// Upgrade issues a compact token of ours again, in the chained form.
func (i *Issuer) Upgrade(ctx context.Context, text string) (*delegation.Chain, error) {
	return i.extend(ctx, text, func(compact *delegation.Chain) (string, error) {
		// The new token has a new id, so it would outlive the old one's revocation.
		if compact.Issuer() == i.Identity.id {
			errTime := compact.CheckTime(i.Now(), time.Duration(i.Trust.Load().Config.ClockSkew))
			if err := cmp.Or(errTime, i.Verifier.checkSigners(ctx, compact), i.CheckRevoked(compact)); err != nil {
				return "", err
			}
		}
		return compact.Upgrade(delegation.Signer{ID: i.Identity.id, Key: i.Identity.keyring.holding(compact.Last().Key, i.Now())}, i.Now())
	})
}

// Complete records the outcome of the work that a token allowed.
func (i *Issuer) Complete(ctx context.Context, text string, completion delegation.Completion) (*delegation.Chain, error) {
	return i.extend(ctx, text, func(c *delegation.Chain) (string, error) { return c.Complete(i.signerFor(c.Holder()), completion) })
}

// Countersign records the last delegator's verdict on a completed token.
func (i *Issuer) Countersign(ctx context.Context, text string, verified bool) (*delegation.Chain, error) {
	return i.extend(ctx, text, func(c *delegation.Chain) (string, error) {
		return c.Countersign(i.signerFor(c.Last().Delegator), verified)
	})
}

// Attest records our verdict on a completed token, as a third party.
func (i *Issuer) Attest(ctx context.Context, text string, verified bool, status string) (*delegation.Chain, error) {
	return i.extend(ctx, text, func(c *delegation.Chain) (string, error) { return c.Attest(i.Identity.signer(), verified, status) })
}

// extend verifies a token, calls add to sign a block onto it, and verifies the result.
func (i *Issuer) extend(ctx context.Context, text string, add func(*delegation.Chain) (string, error)) (*delegation.Chain, error) {
	chain, err := i.Verifier.Read(ctx, text)
	if err != nil {
		return nil, err
	}
	if text, err = add(chain); err != nil {
		return nil, err
	}
	return i.Verifier.Read(ctx, text)
}
