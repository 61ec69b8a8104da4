package tokens

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

// An Authority is a token that we honour at this moment.
type Authority struct {
	*delegation.Chain
	// Ceiling is all that its issuer may give here.
	Ceiling []string
	// Bearer says that its issuer's tokens work for whoever has them.
	Bearer bool
}

var errCompleted = fault.AIPTokenMalformed.Errorf("the token is completed, so it is a record and grants nothing").
	WithRemedy("Read it with `parley token show`.")

// Check verifies a token, or finds it verified, and holds it against current
// trust, time and revocation. presenter is the key that signed the call, if any
// did; whether that may use the token is for the caller to decide.
func (s *Service) Check(ctx context.Context, snapshot *trust.Snapshot, text string, presenter keys.PublicKey) (*Authority, error) {
	chain, ok := s.chains.Get(text)
	if !ok {
		token, err := delegation.Parse(text)
		if err != nil {
			return nil, err
		}
		issuer, err := s.issuer(snapshot, token.Issuer(), presenter)
		if err != nil {
			return nil, err
		}
		if token.Completed() {
			return nil, errCompleted
		}
		if chain, err = s.verify(ctx, text, token, issuer.Entry.UnsignedHops, snapshot.Config.AdvancedPolicy); err != nil {
			return nil, err
		}
	}
	return s.Recheck(ctx, snapshot, chain, presenter)
}

// Recheck is the part of Check that can change. With a context that has ended
// it waits for no fetch.
func (s *Service) Recheck(ctx context.Context, snapshot *trust.Snapshot, chain *delegation.Chain, presenter keys.PublicKey) (*Authority, error) {
	issuer, err := s.issuer(snapshot, chain.Issuer(), presenter)
	if err != nil {
		return nil, err
	}
	cfg := snapshot.Config
	switch minimum, _ := delegation.ParseProfile(cfg.MinimumPolicyProfile); {
	case chain.Completion != nil: // Read remembers these too
		return nil, errCompleted
	case !chain.Proved() && !issuer.Entry.UnsignedHops:
		return nil, fault.AIPSignatureInvalid.Errorf("a hop is not signed by its delegator, and the issuer is not marked unsigned_hops")
	case chain.Profile == delegation.Advanced && !cfg.AdvancedPolicy:
		return nil, fault.AIPTokenMalformed.Errorf("the token has recursive rules, and advanced_policy is off")
	case cfg.MinimumPolicyProfile != "" && !chain.Compact && chain.Profile < minimum:
		return nil, fault.AIPScopeInsufficient.Errorf("the token's policy is %s, below minimum_policy_profile", chain.Profile)
	}
	if err := chain.CheckTime(s.self.Now(), time.Duration(cfg.ClockSkew)); err != nil {
		return nil, err
	}
	if err := s.checkSigners(ctx, chain); err != nil {
		return nil, err
	}
	s.catchUp(ctx, issuer)
	if err := s.Revocations.Check(chain); err != nil {
		return nil, err
	}
	return &Authority{chain, issuer.Entry.Allow, issuer.Entry.Bearer}, nil
}

// ourselves stands for this daemon as an issuer.
var ourselves = func() *trust.Peer {
	peer := &trust.Peer{}
	peer.Entry.Allow = []string{"*"}
	return peer
}()

// issuer returns the peer whose tokens these are. A peer that may not delegate
// can still present its own, which give it nothing that it lacks.
func (s *Service) issuer(snapshot *trust.Snapshot, id identity.AIP, presenter keys.PublicKey) (*trust.Peer, error) {
	if id == s.self.AIP {
		return ourselves, nil
	}
	peer := snapshot.Known(id)
	if peer == nil {
		return nil, fault.AIPIdentityUnresolvable.Errorf("the issuer %s is not a peer", id).
			WithRemedy("To honour its tokens, pin it with `parley peer add --may-delegate --allow …`.")
	}
	if !peer.Entry.MayDelegate && peer != snapshot.Pinned(presenter) {
		return nil, fault.AIPIdentityUnresolvable.Errorf("the issuer %s may not delegate", peer.Entry.Name).
			WithRemedy("To honour its tokens, run its `parley peer add` line again with --may-delegate.")
	}
	return peer, nil
}

func (s *Service) verify(ctx context.Context, text string, token *delegation.Token, unsignedHops, advanced bool) (*delegation.Chain, error) {
	var asked identity.AIP
	options := delegation.VerifyOptions{
		UnsafeUnsignedHops: unsignedHops, Advanced: advanced,
		Keys: func(id identity.AIP) ([]keys.PublicKey, error) {
			asked = id
			return s.candidates(ctx, id)
		},
	}
	chain, err := token.Verify(options)
	// Several signers may have a key that is newer than our copy of their document.
	for tried := map[identity.AIP]bool{}; errors.Is(err, fault.AIPSignatureInvalid) && !tried[asked] && s.refresh(ctx, asked); {
		tried[asked] = true
		chain, err = token.Verify(options)
	}
	if err == nil && len(text) <= maxCachedSize {
		s.chains.Put(strings.Clone(text), chain)
	}
	return chain, err
}

// checkSigners holds each hop against its delegator's present document.
func (s *Service) checkSigners(ctx context.Context, chain *delegation.Chain) error {
	for i, hop := range chain.Hops {
		if _, selfCertifying := hop.Delegator.Key(); selfCertifying {
			continue
		}
		if hop.Signed {
			if err := s.SpeaksFor(ctx, hop.Key, hop.Delegator); err != nil {
				return err
			}
		}
		// A delegation need not admit to being ephemeral, so any aip:key delegate counts.
		if _, toKey := hop.Delegate.Key(); toKey && hop.Signed && (i > 0 || hop.Ephemeral) {
			if document, err := s.Resolve(ctx, hop.Delegator); err != nil {
				return err
			} else if document.ForbidEphemeralGrants {
				return fault.AIPScopeInsufficient.Errorf("%s allows no grant to an aip:key identity", hop.Delegator)
			}
		}
	}
	return nil
}

// Read verifies a token that the agent holds, whoever issued it. That says who
// signed it, and gives it no authority here.
func (s *Service) Read(ctx context.Context, text string) (*delegation.Chain, error) {
	if chain, ok := s.chains.Get(text); ok {
		return chain, nil
	}
	token, err := delegation.Parse(text)
	if err != nil {
		return nil, err
	}
	return s.verify(ctx, text, token, true, true)
}

// Allows reports why the token does not allow a request, within its issuer's ceiling.
func (a *Authority) Allows(req delegation.Request) error {
	if err := a.Authorize(req); err != nil {
		return err
	}
	if req.Capability != "" && !capability.Covers(a.Ceiling, req.Capability) {
		return fault.AIPScopeInsufficient.Errorf("the token gives %s, but its issuer is not allowed that here", req.Capability)
	}
	return nil
}

// Grants returns the capabilities in force. Under further Datalog a prefix
// cannot be judged as a whole, so only exact ones that pass are listed.
func (a *Authority) Grants(now time.Time) []string {
	grants := capability.Intersect(a.Last().Scope, a.Ceiling)
	if a.Profile == delegation.Simple {
		return grants
	}
	var passed []string
	for _, c := range grants[:min(len(grants), 16)] {
		if !strings.HasSuffix(c, "*") && a.Authorize(delegation.Request{Capability: c, Time: now}) == nil {
			passed = append(passed, c)
		}
	}
	return passed
}
