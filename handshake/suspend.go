package handshake

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/manifest"
)

const suspendedVersion = 1

// suspended is what round one established. Both Manifests are in it, since the
// TCTs of round two must agree with those that were exchanged.
type suspended struct {
	Version    int               `json:"version"`
	Began      time.Time         `json:"began"`
	Nonce      aitp.Nonce        `json:"nonce"`
	PeerNonce  aitp.Nonce        `json:"peer_nonce"`
	Ours       []byte            `json:"ours"`
	Theirs     []byte            `json:"theirs"`
	Subject    string            `json:"subject"`
	Issuer     string            `json:"issuer"`
	Requested  []string          `json:"requested"`
	Extensions map[string][]byte `json:"extensions"`
}

// Suspend returns the state of a handshake that awaits its commit, for [Resume] in
// another process. The state records that the peer has proved its identity, so the
// caller must protect it from tampering, and must let it complete only once.
func (r *Responder) Suspend() ([]byte, error) {
	m := &r.m
	if r.Done() {
		return nil, errors.New("the handshake has ended")
	}
	s := suspended{
		suspendedVersion, m.began, m.nonce, m.peerNonce, m.Manifest.Object(), m.peer.Manifest.Object(),
		m.peer.Subject, m.peer.Issuer, m.requested, map[string][]byte{},
	}
	for name, value := range m.peer.Extensions {
		s.Extensions[name] = value
	}
	return json.Marshal(s)
}

// Resume continues from [Responder.Suspend]. cfg must have the same Signer.
func Resume(cfg Config, state []byte) (*Responder, error) {
	var s suspended
	if json.Unmarshal(state, &s) != nil || s.Version != suspendedVersion {
		return nil, errors.New("not a suspended handshake of this version")
	}
	ours, errOurs := manifest.Verify(s.Ours, s.Began)
	theirs, errTheirs := manifest.Verify(s.Theirs, s.Began)
	if err := errors.Join(errOurs, errTheirs, cfg.prepare()); err != nil {
		return nil, err
	}
	if ours.AID.Key() != cfg.Signer.Public() {
		return nil, errors.New("the handshake was begun under another key")
	}
	cfg.Manifest = ours
	peer := Peer{AID: theirs.AID, Subject: s.Subject, Issuer: s.Issuer, Manifest: theirs, Extensions: map[string]json.RawMessage{}}
	for name, value := range s.Extensions {
		peer.Extensions[name] = value
	}
	return &Responder{machine{
		Config: cfg, awaits: TypeCommit, began: s.Began, nonce: s.Nonce, peer: peer, peerNonce: s.PeerNonce, requested: s.Requested,
	}}, nil
}
