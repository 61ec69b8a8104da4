package identity

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/parley-agents/parley/internal/aitp"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/keys"
)

// A Binding names the one message that a proof is good for, so that the proof
// cannot be replayed or passed on to another receiver.
type Binding struct {
	Sender, Receiver AID
	MessageID        string
	Timestamp        time.Time
	Nonce            [16]byte
	// Version is the message's. "aitp/0.1" writes Timestamp in its own way.
	Version string
}

func (b Binding) pinnedKeyInput() []byte {
	timestamp := strconv.AppendInt(nil, b.Timestamp.Unix(), 10)
	if b.Version == aitp.Version01 {
		timestamp = binary.BigEndian.AppendUint64(nil, uint64(b.Timestamp.Unix())) //nolint:gosec // two's complement, as specified
	}
	return fmt.Appendf(nil, "aitp-pinned-key-v1\x00%s\x00%s\x00%s\x00%s\x00%s",
		b.Sender, b.Receiver, b.MessageID, timestamp, b.Nonce[:])
}

// ProvePinnedKey returns the descriptor for the message that b names. The proof
// does not cover subject; the message's own signature must.
func ProvePinnedKey(signer keys.Signer, subject string, b Binding) (Descriptor, error) {
	if signer.Public() != b.Sender.Key() {
		return Descriptor{}, errors.New("the signer's key is not the sender's")
	}
	proof, err := aitp.Sign(signer, b.pinnedKeyInput())
	if err != nil {
		return Descriptor{}, err
	}
	return Descriptor{Hint{Type: PinnedKey, Subject: subject, PublicKey: b.Sender.EncodedKey()}, proof.String()}, nil
}

// VerifyPinnedKey checks that d names the sender's key, that the key is pinned,
// and that the proof is for the message that b names. Holding a key is never
// enough: anyone can make one.
func (d Descriptor) VerifyPinnedKey(b Binding, pinned func(keys.PublicKey) bool) error {
	if d.Type != PinnedKey || d.PublicKey != b.Sender.EncodedKey() {
		return fault.IdentityFailed.Errorf("the identity does not name the key of its sender, %s", b.Sender)
	}
	if !pinned(b.Sender.Key()) {
		return fault.IdentityFailed.Errorf("%s is not pinned", b.Sender)
	}
	var proof aitp.Signature
	if proof.UnmarshalText([]byte(d.Proof)) != nil || !proof.Verify(b.Sender.Key(), b.pinnedKeyInput()) {
		return fault.IdentityFailed.Errorf("the proof from %s is not for this message and for %s", b.Sender, b.Receiver)
	}
	return nil
}
