package apiserver

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/resolve"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/localapi"
)

// Tokens serves the operations on AIP tokens.
type Tokens struct {
	Keys    *keystore.Current
	Trust   *trust.Current
	Issuer  *aip.Issuer
	Revoke  func(ctx context.Context, token string) (*aip.Revoked, error)
	Check   func(ctx context.Context, token string, request delegation.Request) (*delegation.Chain, error)
	Archive resolve.Archive
	Log     audit.Recorder
	Now     func() time.Time
}

// maxSeconds bounds a lifetime or a delay: ten years.
const maxSeconds = 10 * 365 * 24 * 60 * 60

func seconds(name string, n int64) (time.Duration, error) {
	if n < 0 || n > maxSeconds {
		return 0, fault.RequestInvalid.Errorf("%s is negative, or more than ten years", name)
	}
	return time.Duration(n) * time.Second, nil
}

func (s *Tokens) readGrant(asked localapi.Grant) (grant delegation.Grant, err error) {
	// A program that narrowed a list down to nothing must not get the parent's whole list.
	if isEmpty(asked.Scope) || isEmpty(asked.Domains) {
		return grant, fault.RequestInvalid.Errorf("scope or domains is an empty list").WithRemedy("Name at least one, or leave the list out.")
	}
	grant = delegation.Grant{
		Scope: asked.Scope, Domains: asked.Domains, MaxDepth: asked.MaxDepth, Context: asked.Context, Principal: asked.Principal,
		Policy: asked.Policy, Ephemeral: asked.Ephemeral, RequireProvenance: asked.RequireProvenance,
	}
	if asked.To != "" {
		if grant.To, err = s.Issuer.Who(asked.To); err != nil {
			return grant, err
		}
	}
	if asked.BudgetUSD != "" {
		grant.Budget = new(delegation.USD)
		if *grant.Budget, err = delegation.ParseUSD(asked.BudgetUSD); err != nil {
			return grant, err
		}
	}
	ttl, err := seconds("ttl_s", asked.TTLS)
	if ttl > 0 {
		grant.Expires = s.Now().Add(ttl)
	}
	return grant, err
}

func isEmpty(list []string) bool { return list != nil && len(list) == 0 }

// made logs a block that we signed, and answers with its token.
func (s *Tokens) made(r *http.Request, chain *delegation.Chain, err error) (any, error) {
	if err != nil {
		return nil, err
	}
	s.logToken(r, chain)
	token := s.describe(chain)
	token.Token = chain.Text
	return token, nil
}

func (s *Tokens) logToken(r *http.Request, chain *delegation.Chain) {
	entry := audit.Entry{
		Event: audit.EventToken, Direction: audit.Out, Method: r.Method, Path: r.URL.Path,
		Caller: chain.Holder().String(), OnBehalfOf: chain.Issuer().String(), Hop: chain.Last().ID, Grants: chain.Last().Scope,
	}
	if holder := s.Trust.Load().ByAIP(chain.Holder()); holder != nil {
		entry.Peer = holder.Entry.Name
	}
	s.Log.Record(entry, nil)
}

func (s *Tokens) describe(chain *delegation.Chain) *localapi.Token {
	return describeToken(chain, s.Now(), s.Keys.Load().Identity, s.Trust.Load())
}

func (s *Tokens) issueToken(r *http.Request, asked localapi.Grant) (any, error) {
	grant, err := s.readGrant(asked)
	if err != nil {
		return nil, err
	}
	if asked.Token != "" {
		return nil, fault.RequestInvalid.Errorf("a new token has no parent").WithRemedy("Narrow a token with /v1/tokens/delegate.")
	}
	if err := mayIssue(s.Trust.Load(), r, grant.Scope); err != nil {
		return nil, err
	}
	chain, err := s.Issuer.Issue(r.Context(), grant, asked.Compact)
	return s.made(r, chain, err)
}

func (s *Tokens) delegateToken(r *http.Request, asked localapi.Grant) (any, error) {
	grant, err := s.readGrant(asked)
	if err != nil {
		return nil, err
	}
	if asked.Compact {
		return nil, fault.RequestInvalid.Errorf("only a new token can be compact")
	}
	chain, err := s.Issuer.Delegate(r.Context(), asked.Token, grant)
	return s.made(r, chain, err)
}

func (s *Tokens) upgradeToken(r *http.Request, req localapi.TokenRequest) (any, error) {
	compact, err := s.Issuer.Verifier.Read(r.Context(), req.Token)
	if err != nil {
		return nil, err
	}
	if err := mayIssue(s.Trust.Load(), r, compact.Last().Scope); err != nil {
		return nil, err
	}
	chain, err := s.Issuer.Upgrade(r.Context(), req.Token)
	return s.made(r, chain, err)
}

func (s *Tokens) completeToken(r *http.Request, req localapi.TokenRequest) (any, error) {
	c := req.Completion
	if c == nil {
		return nil, fault.RequestInvalid.Errorf("the request has no completion")
	}
	chain, err := s.Issuer.Complete(r.Context(), req.Token, delegation.Completion{
		Status: cmp.Or(c.Status, "completed"), ResultHash: c.ResultHash, VerificationStatus: c.VerificationStatus,
		TokensUsed: c.TokensUsed, DurationMS: c.DurationMS, CostUSD: c.CostUSD, LDPProvenanceID: c.LDPProvenanceID,
	})
	return s.made(r, chain, err)
}

var errNoReview = fault.RequestInvalid.Errorf("the request has no review")

func (s *Tokens) countersignToken(r *http.Request, req localapi.TokenRequest) (any, error) {
	if req.Review == nil {
		return nil, errNoReview
	}
	chain, err := s.Issuer.Countersign(r.Context(), req.Token, req.Review.Verified)
	return s.made(r, chain, err)
}

func (s *Tokens) attestToken(r *http.Request, req localapi.TokenRequest) (any, error) {
	if req.Review == nil {
		return nil, errNoReview
	}
	chain, err := s.Issuer.Attest(r.Context(), req.Token, req.Review.Verified, cmp.Or(req.Review.VerificationStatus, "peer_verified"))
	return s.made(r, chain, err)
}

func (s *Tokens) verifyToken(r *http.Request, check localapi.TokenCheck) (any, error) {
	var cost config.Cost
	if err := cost.UnmarshalText([]byte(cmp.Or(check.CostUSD, "0"))); err != nil {
		return nil, fault.RequestInvalid.Errorf("cost_usd: %w", err)
	}
	request := delegation.Request{Capability: check.Capability, Domain: check.Domain, Cost: delegation.USD(cost), Time: s.Now()}
	chain, err := s.Check(r.Context(), check.Token, request)
	if err != nil {
		return nil, err
	}
	return s.describe(chain), nil
}

func (s *Tokens) showToken(_ *http.Request, asked localapi.TokenAudit) (any, error) {
	return ShowToken(asked, s.Archive, s.Now(), s.Keys.Load().Identity, s.Trust.Load(), s.Issuer.CheckRevoked)
}

func (s *Tokens) revokeToken(r *http.Request, req localapi.TokenRequest) (any, error) {
	revoked, err := s.Revoke(r.Context(), req.Token)
	if err != nil {
		return nil, err
	}
	s.logToken(r, revoked.Chain)
	return localapi.Revocation{ID: revoked.Chain.Last().ID, Published: revoked.Published, Told: revoked.Told, Unreached: revoked.Unreached}, nil
}

func (s *Tokens) publishToken(r *http.Request, req localapi.TokenRequest) (any, error) {
	url, err := s.Issuer.References.Publish(r.Context(), req.Token)
	return localapi.Reference{URL: url}, err
}
