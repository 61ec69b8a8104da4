package handshake

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/keys"
)

// A descriptor is a Hint with its proof, as a handshake presents it.
type descriptor struct {
	identity.Hint
	Proof string
}

type wireDescriptor struct {
	aitp.Hint
	Proof      aitp.Text       `json:"proof"`
	Extensions aitp.Extensions `json:"extensions,omitzero"`
}

// parseDescriptor checks the shape of a descriptor, and not its proof.
func parseDescriptor(data []byte) (descriptor, error) {
	// Check the type first, so that an unknown type is not reported as an unknown member.
	var kind struct {
		Type string `json:"type"`
	}
	if strictjson.Unmarshal(data, &kind) != nil || kind.Type != identity.PinnedKey && kind.Type != identity.OIDC {
		return descriptor{}, fault.IdentityFailed.Errorf("unknown identity type %.64q", kind.Type)
	}
	var w wireDescriptor
	if err := aitp.Read(data, &w, "identity", fault.IdentityFailed); err != nil {
		return descriptor{}, err
	}
	hint := w.Identity()
	if err := hint.Check(); err != nil {
		return descriptor{}, fault.IdentityFailed.Errorf("%w", err)
	}
	return descriptor{hint, string(w.Proof)}, nil
}

// marshal returns what parseDescriptor reads.
func (d descriptor) marshal() ([]byte, error) {
	if err := d.Check(); err != nil {
		return nil, fmt.Errorf("identity: %w", err)
	}
	return strictjson.Marshal(wireDescriptor{Hint: aitp.HintOf(d.Hint), Proof: aitp.Text(d.Proof)})
}

// A pinnedBinding is all that the proof of a pinned key covers.
type pinnedBinding struct {
	identity.Binding
	messageID string
	timestamp time.Time
	version   string // aitp/0.1 writes the timestamp in its own way
}

func (b pinnedBinding) input() []byte {
	timestamp := strconv.AppendInt(nil, b.timestamp.Unix(), 10)
	if b.version == aitp.Version01 {
		timestamp = binary.BigEndian.AppendUint64(nil, uint64(b.timestamp.Unix())) //nolint:gosec // two's complement, as specified
	}
	return fmt.Appendf(nil, "aitp-pinned-key-v1\x00%s\x00%s\x00%s\x00%s\x00%s",
		b.Sender, b.Receiver, b.messageID, timestamp, b.Nonce[:])
}

// provePinnedKey returns the descriptor for the message that b names. The proof
// does not cover subject; the message's own signature must.
func provePinnedKey(signer keys.Signer, subject string, b pinnedBinding) (descriptor, error) {
	if signer.Public() != b.Sender.Key() {
		return descriptor{}, errors.New("the signer's key is not the sender's")
	}
	proof, err := aitp.Sign(signer, b.input())
	if err != nil {
		return descriptor{}, err
	}
	return descriptor{identity.Hint{Type: identity.PinnedKey, Subject: subject, PublicKey: b.Sender.EncodedKey()}, proof.String()}, nil
}

// verifyPinnedKey checks that d names the sender's key, that the key is pinned,
// and that the proof is for the message that b names. Holding a key is never
// enough: anyone can make one.
func (d descriptor) verifyPinnedKey(b pinnedBinding, pinned func(keys.PublicKey) bool) error {
	if d.Type != identity.PinnedKey || d.PublicKey != b.Sender.EncodedKey() {
		return fault.IdentityFailed.Errorf("the identity does not name the key of its sender, %s", b.Sender)
	}
	if !pinned(b.Sender.Key()) {
		return fault.IdentityFailed.Errorf("%s is not pinned", b.Sender)
	}
	var proof aitp.Signature
	if proof.UnmarshalText([]byte(d.Proof)) != nil || !proof.Verify(b.Sender.Key(), b.input()) {
		return fault.IdentityFailed.Errorf("the proof from %s is not for this message and for %s", b.Sender, b.Receiver)
	}
	return nil
}
