package aip

import (
	"cmp"
	"context"
	"crypto/rand"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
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

// Who returns the identity that a peer's name, our own, or an identifier stands for.
func (s *Service) Who(name string) (identity.AIP, error) {
	if peer := s.self.Trust.Load().Named(name); peer != nil && peer.AIP.IsZero() {
		return identity.AIP{}, fault.RequestInvalid.Errorf("%s has a P-256 key, and was pinned without its AIP identifier", name).
			WithRemedy("Run the whole line that its `parley id` prints, with --aip.")
	} else if peer != nil {
		return peer.AIP, nil
	} else if name == s.self.Name {
		return s.self.AIP, nil
	}
	id, err := identity.ParseAIP(name)
	if err != nil {
		return id, fault.NoSuchPeer.Errorf("%.80q is neither a peer nor an AIP identifier", name).
			WithRemedy("Give a name from `parley peer list`, or the `aip` of the other's `parley id --json`.")
	}
	return id, nil
}

func (s *Service) own() delegation.Signer {
	return delegation.Signer{ID: s.self.AIP, Key: s.keyring.signer(s.self.Now())}
}

// signerFor returns the sub-agent id, if it is one of ours, and otherwise
// ourselves; the token then says whether we are the right signer.
func (s *Service) signerFor(id identity.AIP) delegation.Signer {
	if key := s.subAgentKey(id); key != nil {
		return delegation.Signer{ID: id, Key: key}
	}
	return s.own()
}

func (s *Service) subAgentKey(id identity.AIP) *keys.PrivateKey {
	if id == s.self.AIP {
		return nil
	}
	sub, ok, _ := s.subAgents.Find(id.String()) // without its key, what we sign is refused
	if !ok {
		return nil
	}
	key, _ := s.self.Current().Derive(sub.Salt) // it was derived once before
	return key
}

func (s *Service) presentingSubAgent(ctx context.Context, text string) *keys.PrivateKey {
	if s.subAgents.Len() == 0 && !s.self.Store.Shared() {
		return nil
	}
	if id, ok := s.publishedID(text); ok {
		text, _ = s.Published(id)
	}
	chain, err := s.Read(ctx, text)
	if err != nil || chain.Holder() == s.self.AIP {
		return nil // the receiver will say what is wrong with it
	}
	if key := s.subAgentKey(chain.Holder()); key != nil {
		return key
	}
	return s.subAgentKey(chain.Last().Delegator)
}

// Issue makes a token with our own authority.
func (s *Service) Issue(ctx context.Context, grant delegation.Grant, compact bool) (*delegation.Chain, error) {
	if grant.Ephemeral && !s.self.Trust.Load().Config.AllowEphemeralGrants {
		return nil, fault.AIPScopeInsufficient.Errorf("allow_ephemeral_grants is off")
	}
	issue := delegation.Issue
	if compact {
		issue = delegation.IssueCompact
	}
	text, err := issue(s.own(), grant, s.self.Now())
	if err != nil {
		return nil, err
	}
	return s.Read(ctx, text)
}

// Delegate narrows a token that we hold. An ephemeral grant to nobody goes to a
// new sub-agent.
func (s *Service) Delegate(ctx context.Context, text string, grant delegation.Grant) (*delegation.Chain, error) {
	now := s.self.Now()
	var sub subAgent
	if grant.Ephemeral && grant.To.IsZero() {
		var err error
		if sub, err = s.newSubAgent(); err != nil {
			return nil, err
		}
		grant.To = sub.ID
	}
	if _, toKey := grant.To.Key(); toKey && !s.self.Trust.Load().Config.AllowEphemeralGrants {
		return nil, fault.AIPScopeInsufficient.Errorf("allow_ephemeral_grants is off, so no hop may go to an aip:key identity")
	}
	chain, err := s.extend(ctx, text, func(parent *delegation.Chain) (string, error) {
		if err := cmp.Or(s.Revocations.Check(parent), s.checkSigners(ctx, parent)); err != nil {
			return "", err
		}
		return parent.Delegate(s.signerFor(parent.Holder()), grant, now)
	})
	if err != nil || sub.ID.IsZero() {
		return chain, err
	}
	sub.ExpiresAt = chain.Last().Expires
	return chain, s.subAgents.Put(sub)
}

func (s *Service) newSubAgent() (subAgent, error) {
	if s.subAgents.Len() >= maxSubAgents {
		return subAgent{}, fault.RateLimited.Errorf("the sidecar holds %d sub-agents' keys", maxSubAgents).
			WithRemedy("Let the sub-agent bring its own key, with --to. A key is kept for a day after its grant ends.")
	}
	sub := subAgent{Salt: make([]byte, 32)}
	rand.Read(sub.Salt)
	key, err := s.self.Current().Derive(sub.Salt)
	if err == nil {
		sub.ID, err = identity.NewAIP(key.Public())
	}
	return sub, err
}

// Upgrade issues a compact token of ours again, in the chained form.
func (s *Service) Upgrade(ctx context.Context, text string) (*delegation.Chain, error) {
	return s.extend(ctx, text, func(compact *delegation.Chain) (string, error) {
		// The new token has a new id, so it would outlive the old one's revocation.
		if compact.Issuer() == s.self.AIP {
			snapshot := s.self.Trust.Load()
			if err := cmp.Or(compact.CheckTime(s.self.Now(), time.Duration(snapshot.Config.ClockSkew)), s.Withdrawn(ctx, snapshot, compact)); err != nil {
				return "", err
			}
		}
		return compact.Upgrade(delegation.Signer{ID: s.self.AIP, Key: s.keyring.holding(compact.Last().Key, s.self.Now())}, s.self.Now())
	})
}

// Complete records the outcome of the work that a token allowed.
func (s *Service) Complete(ctx context.Context, text string, completion delegation.Completion) (*delegation.Chain, error) {
	return s.extend(ctx, text, func(c *delegation.Chain) (string, error) { return c.Complete(s.signerFor(c.Holder()), completion) })
}

// Countersign records the last delegator's verdict on a completed token.
func (s *Service) Countersign(ctx context.Context, text string, verified bool) (*delegation.Chain, error) {
	return s.extend(ctx, text, func(c *delegation.Chain) (string, error) {
		return c.Countersign(s.signerFor(c.Last().Delegator), verified)
	})
}

// Attest records our verdict on a completed token, as a third party.
func (s *Service) Attest(ctx context.Context, text string, verified bool, status string) (*delegation.Chain, error) {
	return s.extend(ctx, text, func(c *delegation.Chain) (string, error) { return c.Attest(s.own(), verified, status) })
}

// extend signs onto nothing that it has not verified, and verifies what it made.
func (s *Service) extend(ctx context.Context, text string, add func(*delegation.Chain) (string, error)) (*delegation.Chain, error) {
	chain, err := s.Read(ctx, text)
	if err != nil {
		return nil, err
	}
	if text, err = add(chain); err != nil {
		return nil, err
	}
	return s.Read(ctx, text)
}
