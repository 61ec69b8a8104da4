package apiserver

import (
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/resolve"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/localapi"
)

// ShowToken audits a token offline. me and revoked may be nil.
func ShowToken(asked localapi.TokenAudit, archive resolve.Archive, now time.Time, me *keystore.Identity, s *trust.Snapshot, revoked func(*delegation.Chain) error) (*localapi.Token, error) {
	var documents [][]byte
	for _, document := range asked.Documents {
		documents = append(documents, document)
	}
	audit, err := aip.AuditOffline(asked.Token, archive, documents, asked.At, now)
	if err != nil {
		return nil, err
	}
	token := describeToken(audit.Chain, audit.At, me, s)
	token.Warnings = append(token.Warnings, audit.Doubts...)
	if err := audit.CheckTime(audit.At, time.Minute); err != nil {
		token.Warnings = append(token.Warnings, "at the stated time, "+fault.From(err).Reason())
	}
	if revoked != nil {
		if err := revoked(audit.Chain); err != nil {
			token.Warnings = append(token.Warnings, fault.From(err).Reason())
		}
	}
	return token, nil
}

func describeToken(c *delegation.Chain, at time.Time, me *keystore.Identity, s *trust.Snapshot) *localapi.Token {
	t := &localapi.Token{
		Format: "chained", Principal: c.Principal, MaxDepth: c.MaxDepth, Profile: c.Profile.String(), Proved: c.Proved(), Hash: c.Hash(),
		At: at.UTC().Truncate(time.Second), Warnings: append([]string{}, c.Warnings()...), Names: map[string]string{},
	}
	if c.Compact {
		t.Format = "compact"
	}
	named := func(id identity.AIP) string {
		if me != nil && id == me.AIP {
			t.Names[id.String()] = me.Name
		} else if peer := s.ByAIP(id); peer != nil {
			t.Names[id.String()] = peer.Entry.Name
		}
		return id.String()
	}
	review := func(r delegation.Review) localapi.Review {
		return localapi.Review{Reviewer: named(r.Reviewer), Verified: r.Verified, VerificationStatus: r.VerificationStatus}
	}
	t.Issuer, t.Holder = named(c.Issuer()), named(c.Holder())
	for _, h := range c.Hops {
		hop := localapi.Hop{
			ID: h.ID, Delegator: named(h.Delegator), Delegate: named(h.Delegate), Signed: h.Signed, Context: h.Context,
			Scope: h.Scope, Domains: h.Domains, ExpiresAt: h.Expires.UTC(),
			Ephemeral: h.Ephemeral, RequireProvenance: h.RequireProvenance, Policy: h.Policy,
		}
		if h.Budget != nil {
			hop.BudgetUSD = h.Budget.String()
		}
		t.Hops = append(t.Hops, hop)
	}
	if done := c.Completion; done != nil {
		t.Completion = &localapi.Completion{
			Executor: named(done.Executor), Status: done.Status, ResultHash: done.ResultHash, VerificationStatus: done.VerificationStatus,
			TokensUsed: done.TokensUsed, DurationMS: done.DurationMS, CostUSD: done.CostUSD, LDPProvenanceID: done.LDPProvenanceID,
		}
	}
	if c.Countersignature != nil {
		t.Countersignature = new(review(*c.Countersignature))
	}
	for _, attestation := range c.Attestations {
		t.Attestations = append(t.Attestations, review(attestation))
	}
	return t
}
