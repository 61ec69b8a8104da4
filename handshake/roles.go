package handshake

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/manifest"
)

// An Initiator is a handshake that we began. It is not safe for concurrent use.
//
// A message that the peer did not sign is refused and changes nothing, so junk
// cannot cancel a handshake. Any other failure ends it.
type Initiator struct {
	m      machine
	issued *TCT
}

// Initiate begins a handshake with the publisher of a verified Manifest.
func Initiate(cfg Config, peer *manifest.Manifest) (*Initiator, []byte, error) {
	m, err := newMachine(cfg, peer.AID, TypeHelloAck)
	if err != nil {
		return nil, nil, err
	}
	switch {
	case peer.Version != cfg.Manifest.Version:
		return nil, nil, fault.ManifestVersionUnknown.Errorf("the Manifest of %s is %s, not %s", peer.AID, peer.Version, cfg.Manifest.Version)
	case !m.began.Before(peer.ExpiresAt):
		return nil, nil, fault.ManifestExpired.Errorf("the Manifest of %s expired at %s", peer.AID, aitp.At(peer.ExpiresAt))
	case peer.AID.Key() == cfg.Manifest.AID.Key():
		return nil, nil, errSelf
	}
	hello, err := m.createGreeting(TypeHello, peer, nil)
	if err != nil {
		return nil, nil, err
	}
	return &Initiator{m: m}, hello, nil
}

// ConsumeAck authenticates the responder, and returns our commit.
func (i *Initiator) ConsumeAck(ack *Envelope) (commit []byte, err error) {
	err = i.m.step(ack, TypeHelloAck, TypeCommitAck, func() error {
		if ack.Sender != i.m.peer.AID {
			return fault.PeerMismatch.Errorf("we addressed %s, and %s answered", i.m.peer.AID, ack.Sender)
		}
		grants, err := i.m.consumeGreeting(ack, TypeHelloAck)
		if err != nil {
			return err
		}
		i.issued, commit, err = i.m.createCommitment(TypeCommit, grants)
		return err
	})
	return commit, err
}

// ConsumeCommitAck completes the handshake.
func (i *Initiator) ConsumeCommitAck(commitAck *Envelope) (session *Session, err error) {
	err = i.m.step(commitAck, TypeCommitAck, ended, func() error {
		held, _, err := i.m.consumeCommitment(commitAck, TypeCommitAck)
		if err != nil {
			return err
		}
		session = &Session{Peer: i.m.peer, Issued: i.issued, Held: held}
		return nil
	})
	return session, err
}

// A Responder is a handshake that a trusted peer began. Like an [Initiator], it
// ignores a message that the peer did not sign, and is not safe for concurrent use.
type Responder struct{ m machine }

// Respond authenticates the sender of a hello, and returns our ack. It signs
// nothing until then, so an unauthenticated caller cannot keep the key busy.
func Respond(cfg Config, hello *Envelope) (*Responder, []byte, error) {
	m, err := newMachine(cfg, hello.Sender, TypeCommit)
	if err != nil {
		return nil, nil, err
	}
	if _, err := m.consumeGreeting(hello, TypeHello); err != nil {
		return nil, nil, err
	}
	ack, err := m.createGreeting(TypeHelloAck, m.peer.Manifest, &m.peerNonce)
	if err != nil {
		return nil, nil, err
	}
	return &Responder{m}, ack, nil
}

// Nonce returns what the commit for r will have as its [Envelope.NonceEcho].
func (r *Responder) Nonce() string { return r.m.nonce.String() }

// Done reports whether the handshake has succeeded or failed.
func (r *Responder) Done() bool { return r.m.awaits == ended }

// ConsumeCommit completes the handshake, and returns our commit ack.
func (r *Responder) ConsumeCommit(commit *Envelope) (session *Session, commitAck []byte, err error) {
	err = r.m.step(commit, TypeCommit, ended, func() error {
		held, grants, err := r.m.consumeCommitment(commit, TypeCommit)
		if err != nil {
			return err
		}
		var issued *TCT
		if issued, commitAck, err = r.m.createCommitment(TypeCommitAck, grants); err != nil {
			return err
		}
		session = &Session{Peer: r.m.peer, Issued: issued, Held: held}
		return nil
	})
	return session, commitAck, err
}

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
