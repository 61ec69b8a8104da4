package apiserver

import (
	"context"
	"net/http"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/outbound/peer"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

// Peers serves the operations on peers.
type Peers struct {
	Trust *trust.Current
	Edit  func(trust.Edit) (*trust.Snapshot, error)
	Ping  func(ctx context.Context, name string) (*peer.Session, error)
	// Tier returns the tier that we give a peer's key, or "" if that is not known yet.
	Tier func(context.Context, keys.PublicKey) string
}

// PeerEntry returns a peer of the API as it is stored.
func PeerEntry(p localapi.Peer) config.Peer {
	return config.Peer{
		Name: p.Name, AID: p.AID, AIP: p.AIP, Endpoints: p.Endpoints, Allow: p.Allow,
		MayDelegate: p.MayDelegate, UnsafeBarePoP: p.UnsafeBarePoP, AITP: p.AITP,
		JKT: p.JKT, KeyURL: p.KeyURL, Issuer: p.Issuer, Subject: p.Subject, OtherSubjects: p.OtherSubjects,
		Bearer: p.Bearer, UnsignedHops: p.UnsignedHops, MutualAuth: p.MutualAuth, Delegate: p.Delegate, NoFollow: p.NoFollow,
	}
}

// DescribePeer returns a peer as the API shows it.
func DescribePeer(peer *trust.Peer) *localapi.Peer {
	p := peer.Entry
	return &localapi.Peer{
		Name: p.Name, AID: p.AID, AIP: p.AIP, Endpoints: append([]string{}, p.Endpoints...), Allow: append([]string{}, p.Allow...),
		MayDelegate: p.MayDelegate, UnsafeBarePoP: p.UnsafeBarePoP, AITP: p.AITP, InConfig: peer.InConfig,
		JKT: p.JKT, KeyURL: p.KeyURL, Issuer: p.Issuer, Subject: p.Subject, OtherSubjects: p.OtherSubjects,
		Bearer: p.Bearer, UnsignedHops: p.UnsignedHops, MutualAuth: p.MutualAuth, Delegate: p.Delegate, NoFollow: p.NoFollow,
	}
}

// DescribePeers returns all peers as the API shows them.
func DescribePeers(s *trust.Snapshot) []localapi.Peer {
	peers := []localapi.Peer{}
	for _, peer := range s.Peers() {
		peers = append(peers, *DescribePeer(peer))
	}
	return peers
}

func (s *Peers) peers(http.ResponseWriter, *http.Request) (any, error) {
	return localapi.PeerList{Peers: DescribePeers(s.Trust.Load())}, nil
}

func (s *Peers) putPeer(_ http.ResponseWriter, r *http.Request) (any, error) {
	peer := localapi.Peer{Name: r.PathValue("name")}
	if err := decode(r, &peer); err != nil {
		return nil, err
	}
	if peer.Name != r.PathValue("name") {
		return nil, fault.RequestInvalid.Errorf("the path and the body name different peers")
	}
	snapshot, err := s.Edit(trust.Put(PeerEntry(peer)))
	if err != nil {
		return nil, err
	}
	return DescribePeer(snapshot.ByName(peer.Name)), nil
}

func (s *Peers) removePeer(w http.ResponseWriter, r *http.Request) (any, error) {
	_, err := s.Edit(trust.Remove(r.PathValue("name")))
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return nil, err
}

func (s *Peers) ping(w http.ResponseWriter, r *http.Request) (any, error) {
	session, err := s.Ping(r.Context(), r.PathValue("name"))
	if err != nil {
		details := problem.Local(err)
		if details.Code != string(fault.NoSuchPeer) {
			details.Status = http.StatusBadGateway
		}
		details.Write(w)
		return nil, nil
	}
	return localapi.Ping{
		TierHeld: session.Tier, TierIssued: s.Tier(r.Context(), session.Peer.AID.Key()), Path: session.Path,
		Peer: r.PathValue("name"), AID: session.Peer.AID.String(), Endpoint: session.Endpoint.String(),
		GrantsHeld: session.Held.Grants, GrantsIssued: session.Issued.Grants, ExpiresAt: session.Held.ExpiresAt.UTC(),
		RoundTripMS: float64(session.RoundTrip.Microseconds()) / 1000, ClockOffsetS: int64(session.ClockOffset / time.Second),
	}, nil
}
