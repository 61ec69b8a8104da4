// Package a2a signs and verifies the agent cards of the Agent2Agent protocol
// (A2A), in the form that the official SDKs use. It does no I/O.
//
// An agent starts with [Sign], and publishes its key with [KeySet]. A client
// that knows the agent's key calls [Verify].
//
// An error about a card has an ErrorCode method, which returns "card_invalid".
package a2a

import (
	"github.com/parley-agents/parley/internal/wire/a2a"
	"github.com/parley-agents/parley/keys"
)

// Sign returns the card with one signature, in place of any that it had. The signature
// names keySetURL, if that is not empty, as the place where [KeySet] is served.
//
// The card is JSON of up to 256 KiB, for A2A 0.3 or 1.x. A signature covers only the
// members of 1.x, so Sign first writes the card's interfaces and security in both forms.
func Sign(card []byte, signer keys.Signer, keySetURL string) ([]byte, error) {
	parsed, err := a2a.ParseCard(card)
	if err != nil {
		return nil, err
	}
	parsed.Normalize()
	return parsed.Sign(signer, keySetURL)
}

// Verify checks that key made one of the card's signatures, and returns the JSON that
// was signed. Use that in place of the card: anyone could have changed the other
// members, such as the url of A2A 0.3. A card without a signature is an error.
func Verify(card []byte, key keys.PublicKey) (signed []byte, err error) {
	parsed, err := a2a.ParseCard(card)
	if err != nil {
		return nil, err
	}
	return parsed.SignedBy(key)
}

// KeySet returns the JSON Web Key Set in which the SDKs find the key of a card that [Sign] signed.
func KeySet(key keys.PublicKey) []byte { return a2a.KeySet(key) }
