package aip

import (
	"context"
	"errors"
	"strings"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

var errCompleted = fault.AIPTokenMalformed.Errorf("the token is completed, so it is a record and grants nothing").
	WithRemedy("Read it with `parley token show`.")

// Verify checks the signatures of a token that came with a call, or finds them
// checked. It first asks accept about the issuer, so that no key is fetched for
// an issuer that we do not trust. Whether the token allows anything is for package policy to say.
func (s *Service) Verify(ctx context.Context, text string, accept func(issuer identity.AIP) (delegation.VerifyOptions, error)) (*delegation.Chain, error) {
	if chain, ok := s.chains.Get(text); ok {
		if _, err := accept(chain.Issuer()); err != nil {
			return nil, err
		}
		if chain.Completion != nil { // Read caches these too
			return nil, errCompleted
		}
		return chain, nil
	}
	token, err := delegation.Parse(text)
	if err != nil {
		return nil, err
	}
	options, err := accept(token.Issuer())
	if err != nil {
		return nil, err
	}
	if token.Completed() {
		return nil, errCompleted
	}
	return s.verify(ctx, text, token, options)
}

// Withdrawn reports which hop of a chain is revoked, or which of its keys was
// removed. With a context that has ended, it waits for no fetch.
func (s *Service) Withdrawn(ctx context.Context, snapshot *trust.Snapshot, chain *delegation.Chain) error {
	if err := s.checkSigners(ctx, chain); err != nil {
		return err
	}
	if issuer := snapshot.Known(chain.Issuer()); issuer != nil && chain.Issuer() != s.self.AIP {
		s.catchUp(ctx, issuer)
	}
	return s.Revocations.Check(chain)
}

func (s *Service) verify(ctx context.Context, text string, token *delegation.Token, options delegation.VerifyOptions) (*delegation.Chain, error) {
	var asked identity.AIP
	options.Keys = func(id identity.AIP) ([]keys.PublicKey, error) {
		asked = id
		return s.candidates(ctx, id)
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
	return s.verify(ctx, text, token, delegation.VerifyOptions{UnsafeUnsignedHops: true, Advanced: true})
}
