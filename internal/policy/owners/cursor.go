package owners

import (
	"crypto/aes"
	"crypto/cipher"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
)

// Cursors encrypts the cursors with which an agent pages through a list of tasks.
// It is safe for concurrent use.
//
// A caller sees only its own tasks in such a list. A plain cursor would undo that,
// because the official SDKs make it from a task's id, whoever that task belongs to.
// They would also reveal whether an id that a caller made up exists.
type Cursors struct{ aead cipher.AEAD }

// NewCursors takes a secret of 32 bytes. Replicas must have the same one.
func NewCursors(secret []byte) (*Cursors, error) {
	block, err := aes.NewCipher(secret)
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	return &Cursors{aead}, err
}

// Seal returns the text that a caller gets in place of the agent's cursor.
func (s *Cursors) Seal(owner, cursor string) string {
	return b64.Encode(s.aead.Seal(nil, nil, []byte(cursor), []byte(owner))) //nolint:gosec // this AEAD chooses a random nonce itself
}

// Open returns the agent's cursor, if sealed was made for the same owner.
func (s *Cursors) Open(owner, sealed string) (string, error) {
	data, err := b64.Decode(sealed)
	if err == nil {
		data, err = s.aead.Open(nil, nil, data, []byte(owner))
	}
	if err != nil {
		return "", fault.CursorInvalid.Errorf("the cursor is not one that this caller was given")
	}
	return string(data), nil
}
