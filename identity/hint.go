package identity

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
)

// The kinds of identity that AITP defines.
const (
	PinnedKey = "pinned_key"
	OIDC      = "oidc"
)

// A Hint is who an agent says it is, without the proof. A Manifest publishes
// one, and the identity in a handshake must repeat it. Hints are compared
// with ==.
type Hint struct {
	Type    string
	Subject string
	// Issuer is set for OIDC alone, and PublicKey for PinnedKey alone.
	Issuer, PublicKey string
}

var encodedKey = regexp.MustCompile(`^[A-Za-z0-9_-]{43,44}$`)

// Check reports why h's members do not fit its type. It passes a type that it
// does not know, as a Manifest may name one.
func (h Hint) Check() error {
	switch {
	case h.Type == "" || h.Subject == "":
		return errors.New("an identity has a type and a subject")
	case h.Type == PinnedKey && (h.Issuer != "" || !encodedKey.MatchString(h.PublicKey)):
		return errors.New("a pinned_key identity has a public_key of 43 or 44 characters and no issuer")
	case h.Type == OIDC:
		if issuer, err := url.Parse(h.Issuer); err != nil || !issuer.IsAbs() || h.PublicKey != "" {
			return fmt.Errorf("an oidc identity has an issuer URI and no public_key, not %.128q and %.64q", h.Issuer, h.PublicKey)
		}
	}
	return nil
}

// A Binding names the one handshake message that a proof of identity is good
// for, so that the proof cannot be replayed or passed on to another receiver.
type Binding struct {
	Sender, Receiver AID
	Nonce            [16]byte
}
