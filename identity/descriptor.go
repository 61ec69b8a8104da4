package identity

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"

	"github.com/parley-agents/parley/internal/aitp"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/strictjson"
)

// The kinds of identity that AITP defines.
const (
	PinnedKey = "pinned_key"
	OIDC      = "oidc"
)

// A Hint is who an agent says it is, without the proof. A Manifest publishes
// one, and the Descriptor in a handshake must repeat it. Hints are compared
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

// A Descriptor is a Hint with its proof, as a handshake presents it.
type Descriptor struct {
	Hint
	Proof string
}

type wireDescriptor struct {
	Type       aitp.Text       `json:"type"`
	Subject    aitp.Text       `json:"subject"`
	Issuer     aitp.Text       `json:"issuer,omitzero"`
	PublicKey  aitp.Text       `json:"public_key,omitzero"`
	Proof      aitp.Text       `json:"proof"`
	Extensions aitp.Extensions `json:"extensions,omitzero"`
}

// ParseDescriptor checks the shape of a descriptor, and not its proof.
func ParseDescriptor(data []byte) (Descriptor, error) {
	var w wireDescriptor
	if err := aitp.Read(data, &w, "identity", fault.IdentityFailed); err != nil {
		return Descriptor{}, err
	}
	hint := Hint{string(w.Type), string(w.Subject), string(w.Issuer), string(w.PublicKey)}
	if hint.Type != PinnedKey && hint.Type != OIDC {
		return Descriptor{}, fault.IdentityFailed.Errorf("unknown identity type %.64q", hint.Type)
	}
	if err := hint.Check(); err != nil {
		return Descriptor{}, fault.IdentityFailed.Errorf("%w", err)
	}
	return Descriptor{hint, string(w.Proof)}, nil
}

// MarshalJSON returns what [ParseDescriptor] reads.
func (d Descriptor) MarshalJSON() ([]byte, error) {
	if err := d.Check(); err != nil {
		return nil, fmt.Errorf("identity: %w", err)
	}
	return strictjson.Marshal(wireDescriptor{
		Type:      aitp.Text(d.Type),
		Subject:   aitp.Text(d.Subject),
		Issuer:    aitp.Text(d.Issuer),
		PublicKey: aitp.Text(d.PublicKey),
		Proof:     aitp.Text(d.Proof),
	})
}
