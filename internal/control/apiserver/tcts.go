package apiserver

import (
	"cmp"
	"net/http"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/localapi"
)

func (s *Server) describeTCTs(records []self.TCTRecord) localapi.TCTList {
	snapshot, list := s.Self.Trust.Load(), localapi.TCTList{TCTs: []localapi.TCT{}}
	for _, r := range records {
		tct := localapi.TCT{
			ID: r.ID, Subject: r.Subject.String(), Grants: r.Grants, ExpiresAt: r.ExpiresAt.UTC(), RevokedAt: r.RevokedAt.UTC(),
			Delegable: s.Self.Delegator(snapshot, r.ID) != nil, Source: r.Source,
		}
		if peer := s.Self.Holder(snapshot, r.ID, r.Subject); peer != nil {
			tct.Peer = peer.Entry.Name
		}
		list.TCTs = append(list.TCTs, tct)
	}
	return list
}

func (s *Server) tcts(http.ResponseWriter, *http.Request) (any, error) {
	// Whoever revokes from this list must not miss what another replica has just issued.
	if err := s.Self.Store.Sync(); err != nil {
		return nil, err
	}
	return s.describeTCTs(s.Self.TCTs()), nil
}

func (s *Server) revokeTCT(_ http.ResponseWriter, r *http.Request) (any, error) {
	records, err := s.Self.Revoke(r.PathValue("id"))
	if err != nil {
		return nil, err
	}
	list := s.describeTCTs(records)
	named := list.TCTs[0]
	s.Log.Record(audit.Entry{
		Event: audit.EventToken, Direction: audit.Out, Method: r.Method, Path: r.URL.Path, Peer: named.Peer, Caller: named.Subject, Grants: named.Grants,
	}, nil)
	return list, nil
}

// delegateTCT gives our own authority away, so it needs the right to issue that scope.
func (s *Server) delegateTCT(_ http.ResponseWriter, r *http.Request) (any, error) {
	var asked localapi.TCTGrant
	if err := decode(r, &asked); err != nil {
		return nil, err
	}
	if len(asked.Scope) == 0 {
		return nil, fault.RequestInvalid.Errorf("a delegation needs a scope")
	}
	to, errTo := s.aidOf(asked.To)
	ttl, errTTL := seconds("ttl_s", cmp.Or(asked.TTLS, maxSeconds))
	if err := cmp.Or(errTo, errTTL, s.mayIssue(r, asked.Scope)); err != nil {
		return nil, err
	}
	d, err := s.Outbound.Delegate(r.Context(), asked.Peer, to, asked.Scope, ttl)
	if err != nil {
		return nil, err
	}
	s.Log.Record(audit.Entry{
		Event: audit.EventToken, Direction: audit.Out, Method: r.Method, Path: r.URL.Path,
		Peer: asked.Peer, Caller: to.String(), OnBehalfOf: d.Delegator.String(), Grants: d.Claim.Grants,
	}, nil)
	return localapi.Delegation{Token: d.Token, To: to.String(), Source: d.Claim.ID, Scope: d.Claim.Grants, ExpiresAt: d.Claim.ExpiresAt.UTC()}, nil
}

func (s *Server) aidOf(who string) (identity.AID, error) {
	if peer := s.Self.Trust.Load().Named(who); peer != nil && !peer.AID.IsZero() {
		return peer.AID, nil
	}
	aid, err := identity.ParseAID(who)
	if err != nil {
		return aid, fault.NoSuchPeer.Errorf("%.80q is neither an AID nor a peer that has one", who).
			WithRemedy("Give a name from `parley peer list`, or the AID that the delegate's `parley id` prints.")
	}
	return aid, nil
}
