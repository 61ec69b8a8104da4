package handshake

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

// ended is the value of awaits once a handshake has succeeded or failed.
const ended = ""

var errSelf = fault.IdentityFailed.Errorf("the peer has our own key").
	WithRemedy("An agent cannot shake hands with itself. Check the endpoint, and give each agent its own `--home`.")

// A machine holds the steps, which are the same for both roles: each side sends
// a greeting and a commitment, and checks the other's.
type machine struct {
	Config
	awaits string // the type of the next message
	began  time.Time
	nonce  aitp.Nonce

	// Until the peer's greeting has passed, only peer.AID is set.
	peer      Peer
	peerNonce aitp.Nonce
	requested []string
}

func newMachine(cfg Config, peer identity.AID, awaits string) (machine, error) {
	if err := cfg.prepare(); err != nil {
		return machine{}, err
	}
	// The wall clock counts time spent asleep, and the monotonic one does not.
	return machine{Config: cfg, awaits: awaits, began: cfg.Now().Round(0), peer: Peer{AID: peer}}, nil
}

// step runs consume if m expects a message of type from, and on success expects type
// to. A failure ends the handshake only if the peer signed the message that caused it.
func (m *machine) step(e *Envelope, from, to string, consume func() error) error {
	if m.awaits != from {
		return fault.InvalidEnvelope.Errorf("this handshake does not await a %s", from)
	}
	if m.Now().Sub(m.began) > maxPending {
		m.awaits = ended
		return fault.TimestampExpired.Errorf("the handshake began more than %v ago", maxPending)
	}
	err := consume()
	switch {
	case err == nil:
		m.awaits = to
	case e.verify(m.peer.AID) == nil:
		m.awaits = ended
	}
	return err
}

func (m *machine) createGreeting(messageType string, peer *manifest.Manifest, echo *aitp.Nonce) ([]byte, error) {
	requested := aitp.Set(capability.Sorted(slices.Clone(m.Request(peer))))
	if err := requested.Check(); err != nil {
		return nil, fmt.Errorf("the grants that we request: %w", err)
	}
	e, err := newEnvelope(m.Manifest.Version, messageType, m.Manifest.AID, m.Now(), m.Rand)
	if err != nil {
		return nil, err
	}
	if m.nonce, err = aitp.NewNonce(m.Rand); err != nil {
		return nil, err
	}
	ours, err := m.prove(peer, pinnedBinding{
		identity.Binding{Sender: m.Manifest.AID, Receiver: peer.AID, Nonce: m.nonce}, string(e.MessageID), e.Timestamp.Time(), e.Version,
	})
	if err != nil {
		return nil, err
	}
	g := greeting{Manifest: m.Manifest.Object(), Requested: requested, Nonce: m.nonce, Echo: echo, Extensions: m.Extensions}
	if g.Identity, err = ours.marshal(); err != nil {
		return nil, err
	}
	return e.seal(g, m.Signer)
}

// consumeGreeting is round one. It returns what the peer would be granted.
func (m *machine) consumeGreeting(e *Envelope, messageType string) ([]string, error) {
	if err := cmp.Or(e.expectVersion(m.Manifest.Version), e.expect(messageType)); err != nil {
		return nil, err
	}
	peer, theirs, err := describe(e, m.Now())
	if err != nil {
		return nil, err
	}
	allow, err := m.authenticate(e, peer, theirs)
	if err != nil {
		return nil, err
	}
	if err := e.verify(peer.AID); err != nil {
		return nil, err
	}
	g := e.greeting
	if messageType == TypeHelloAck && *g.Echo != m.nonce {
		return nil, fault.NonceMismatch.Errorf("the ack answers another hello")
	}
	if !slices.Contains(m.Manifest.AcceptedIdentityTypes, theirs.Type) {
		return nil, fault.IncompatibleIdentityType.Errorf("we do not accept a %s identity", theirs.Type)
	}
	m.peer, m.peerNonce, m.requested = peer, g.Nonce, g.Requested
	return m.grants(allow)
}

// describe returns who a greeting claims to be from, if its sender, Manifest
// and identity agree on that.
func describe(e *Envelope, now time.Time) (p Peer, d descriptor, err error) {
	g := e.greeting
	if g == nil || g.namesOther(e.Sender.String()) {
		return p, d, fault.InvalidEnvelope.Errorf("the %s does not carry the Manifest of its sender, %s", e.Type, e.Sender)
	}
	theirs, err := manifest.Verify(g.Manifest, now)
	if err != nil {
		return p, d, err
	}
	if theirs.Version != e.Version {
		return p, d, fault.ManifestVersionUnknown.Errorf("the Manifest is %s, in a message of %s", theirs.Version, e.Version)
	}
	if d, err = parseDescriptor(g.Identity); err != nil {
		return p, d, err
	}
	if d.Hint != theirs.IdentityHint {
		return p, d, fault.IdentityFailed.Errorf("the identity of %s differs from the hint in its Manifest", e.Sender)
	}
	return Peer{AID: theirs.AID, Subject: d.Subject, Issuer: d.Issuer, Manifest: theirs, Extensions: g.Extensions}, d, nil
}

// authenticate checks the proof of identity, and returns what policy allows.
func (m *machine) authenticate(e *Envelope, peer Peer, d descriptor) (allow []string, err error) {
	if peer.AID.Key() == m.Manifest.AID.Key() {
		return nil, errSelf
	}
	binding := identity.Binding{Sender: peer.AID, Receiver: m.Manifest.AID, Nonce: e.greeting.Nonce}
	if d.Type == identity.OIDC {
		return m.authenticateOIDC(peer, d, binding)
	}
	err = d.verifyPinnedKey(pinnedBinding{binding, e.MessageID, e.Timestamp, e.Version}, func(keys.PublicKey) (trusted bool) {
		allow, trusted = m.Policy(peer)
		return trusted
	})
	return allow, err
}

// grants returns the capabilities that the peer requested, we offer and allow covers. It
// refuses a peer that speaks another revision than the one set for it, to prevent a downgrade.
func (m *machine) grants(allow []string) ([]string, error) {
	if m.Version != nil {
		if own := m.Version(m.peer); own != m.Manifest.Version {
			return nil, fault.UnknownVersion.Errorf("%s spoke %s, and is set to %s here", m.peer.AID, m.Manifest.Version, own)
		}
	}
	var grants []string
	for _, c := range m.Manifest.OfferedCapabilities {
		if c != attestationGrant && capability.Covers(allow, c) && slices.Contains(m.requested, c) {
			grants = append(grants, c)
		}
	}
	if len(grants) == 0 {
		return nil, fault.PolicyViolation.Errorf("%s requested nothing that we offer and allow it", m.peer.AID)
	}
	return capability.Sorted(grants), nil
}

func (m *machine) createCommitment(messageType string, grants []string) (*TCT, []byte, error) {
	now := m.Now()
	tct, err := issueTCT(m.Signer, m.Manifest, m.peer.AID, grants, now, now.Add(tctLifetime), m.Rand)
	if err == nil && m.MayDelegate != nil && m.Manifest.Version == aitp.Version && m.MayDelegate(m.peer) {
		tct.Voucher, err = issueVoucher(m.Signer, tct)
	}
	if err != nil {
		return nil, nil, err
	}
	proof, err := m.peerNonce.Sign(m.Signer)
	if err != nil {
		return nil, nil, err
	}
	e, err := newEnvelope(m.Manifest.Version, messageType, m.Manifest.AID, now, m.Rand)
	if err != nil {
		return nil, nil, err
	}
	message, err := e.seal(revisionOf(e.Version).encodeCommitment(commitment{TCT: tct.Token, Voucher: aitp.Text(tct.Voucher), Proof: proof, Echo: m.peerNonce}), m.Signer)
	return tct, message, err
}

// consumeCommitment is round two. It returns the peer's TCT and what the peer may be
// granted. Policy is asked again, because the peer may have been removed since round one.
func (m *machine) consumeCommitment(e *Envelope, messageType string) (*TCT, []string, error) {
	if err := cmp.Or(e.expectVersion(m.Manifest.Version), e.verify(m.peer.AID)); err != nil {
		return nil, nil, err
	}
	if err := e.expect(messageType); err != nil {
		return nil, nil, err
	}
	c, err := revisionOf(e.Version).decodeCommitment(e)
	if err != nil {
		return nil, nil, err
	}
	if c.Echo != m.nonce {
		return nil, nil, fault.NonceMismatch.Errorf("the %s belongs to another handshake", e.Type)
	}
	if !c.Proof.Verify(m.peer.AID.Key(), m.nonce[:]) {
		return nil, nil, fault.PoPVerificationFailed.Errorf("%s did not sign our nonce", m.peer.AID)
	}
	held, err := m.acceptTCT(c)
	if err != nil {
		return nil, nil, err
	}
	allow, trusted := m.Policy(m.peer)
	if !trusted {
		return nil, nil, fault.IdentityFailed.Errorf("%s is no longer trusted", m.peer.AID)
	}
	grants, err := m.grants(allow)
	return held, grants, err
}

func (m *machine) acceptTCT(c *commitment) (*TCT, error) {
	theirs := m.peer.Manifest
	tct, err := verifyTCT(theirs.Version, c.TCT, theirs.AID, m.Manifest.AID, m.Now())
	if err != nil {
		return nil, err
	}
	if tct.ExpiresAt.After(theirs.ExpiresAt) {
		return nil, fault.TCTExpiresAfterManifest.Errorf("the TCT outlives its issuer's Manifest by %v", tct.ExpiresAt.Sub(theirs.ExpiresAt))
	}
	tct.Voucher = string(c.Voucher)
	if tct.Voucher != "" {
		if err := checkVoucher(tct.Voucher, tct); err != nil {
			return nil, err
		}
	}
	if m.Revoked != nil && m.Revoked(tct) {
		return nil, fault.TCTRevoked.Errorf("%s has revoked TCT %s", tct.Issuer, tct.ID)
	}
	if grant, lacks := aitp.Set(theirs.OfferedCapabilities).Lacks(tct.Grants); lacks {
		return nil, fault.GrantOverflow.Errorf("%s granted %.64q, which it does not offer", tct.Issuer, grant)
	}
	if grant, lacks := aitp.Set(tct.Grants).Lacks(m.Manifest.RequiredPeerCapabilities); lacks {
		return nil, fault.InsufficientGrants.Errorf("%s did not grant %.64q, which we require", tct.Issuer, grant)
	}
	return tct, nil
}
