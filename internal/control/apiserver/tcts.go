package apiserver

import (
	"cmp"
	"context"
	"net/http"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/localapi"
)

// TCTs serves the operations on AITP's session tokens.
type TCTs struct {
	Trust   *trust.Current
	Records *tct.Records
	// Sync takes in the records of other replicas.
	Sync     func() error
	Delegate func(ctx context.Context, peer string, to identity.AID, scope []string, ttl time.Duration) (*handshake.Delegation, error)
	Log      audit.Recorder
}

func (s *TCTs) describeTCTs(records []tct.Record) localapi.TCTList {
	snapshot, list := s.Trust.Load(), localapi.TCTList{TCTs: []localapi.TCT{}}
	for _, r := range records {
		described := localapi.TCT{
			ID: r.ID, Subject: r.Subject.String(), Grants: r.Grants, ExpiresAt: r.ExpiresAt.UTC(), RevokedAt: r.RevokedAt.UTC(),
			Delegable: s.Records.Delegator(snapshot, r.ID) != nil, Source: r.Source,
		}
		if peer := s.Records.Holder(snapshot, r.ID, r.Subject); peer != nil {
			described.Peer = peer.Entry.Name
		}
		list.TCTs = append(list.TCTs, described)
	}
	return list
}

func (s *TCTs) tcts(http.ResponseWriter, *http.Request) (any, error) {
	// Whoever revokes from this list must not miss what another replica has just issued.
	if err := s.Sync(); err != nil {
		return nil, err
	}
	return s.describeTCTs(s.Records.List()), nil
}

func (s *TCTs) revokeTCT(_ http.ResponseWriter, r *http.Request) (any, error) {
	if err := s.Sync(); err != nil {
		return nil, err
	}
	records, err := s.Records.Revoke(r.PathValue("id"))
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
func (s *TCTs) delegateTCT(r *http.Request, asked localapi.TCTGrant) (any, error) {
	if len(asked.Scope) == 0 {
		return nil, fault.RequestInvalid.Errorf("a delegation needs a scope")
	}
	to, errTo := s.aidOf(asked.To)
	ttl, errTTL := seconds("ttl_s", cmp.Or(asked.TTLS, maxSeconds))
	if err := cmp.Or(errTo, errTTL, mayIssue(s.Trust.Load(), r, asked.Scope)); err != nil {
		return nil, err
	}
	d, err := s.Delegate(r.Context(), asked.Peer, to, asked.Scope, ttl)
	if err != nil {
		return nil, err
	}
	s.Log.Record(audit.Entry{
		Event: audit.EventToken, Direction: audit.Out, Method: r.Method, Path: r.URL.Path,
		Peer: asked.Peer, Caller: to.String(), OnBehalfOf: d.Delegator.String(), Grants: d.Claim.Grants,
	}, nil)
	return localapi.Delegation{Token: d.Token, To: to.String(), Source: d.Claim.ID, Scope: d.Claim.Grants, ExpiresAt: d.Claim.ExpiresAt.UTC()}, nil
}

func (s *TCTs) aidOf(who string) (identity.AID, error) {
	if peer := s.Trust.Load().ByName(who); peer != nil && !peer.AID.IsZero() {
		return peer.AID, nil
	}
	aid, err := identity.ParseAID(who)
	if err != nil {
		return aid, fault.NoSuchPeer.Errorf("%.80q is neither an AID nor a peer that has one", who).
			WithRemedy("Give a name from `parley peer list`, or the AID that the delegate's `parley id` prints.")
	}
	return aid, nil
}
