package handshake

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/keys"
)

// A Challenge asks the presenter of a TCT to prove the key that it names. The
// issuer keeps it until ExpiresAt, and must accept only one answer to it.
//
// The exchange has two forms. AITP's wraps both messages in signed envelopes.
// The bare form of its SDKs signs the nonce alone, which names no TCT and no
// verifier: anyone whom the holder shakes hands with can get that signature,
// by sending the challenge as a handshake nonce. Allow it peer by peer.
type Challenge struct {
	TCTID, Nonce string
	ExpiresAt    time.Time

	issuer  identity.AID // as the TCT spells it
	version string
}

type wireChallenge struct {
	TCTID     aitp.ID    `json:"tct_jti"`
	Nonce     aitp.Nonce `json:"nonce"`
	ExpiresAt *aitp.Time `json:"expires_at,omitzero"` // required in the bare form
}

type wireResponse struct {
	TCTID aitp.ID        `json:"tct_jti"`
	Echo  aitp.Nonce     `json:"nonce_echo"`
	Proof aitp.Signature `json:"pop_signature"`
}

// NewChallenge returns a challenge for a verified TCT, good for a minute.
func NewChallenge(tct *TCT, now time.Time, rand io.Reader) (*Challenge, error) {
	nonce, err := aitp.NewNonce(rand)
	if err != nil {
		return nil, err
	}
	return &Challenge{tct.ID, nonce.String(), aitp.At(now.Add(challengeLifetime)).Time(), tct.Issuer, tct.Version()}, nil
}

// Header returns c as a signed envelope, for x-aitp-pop-challenge.
func (c *Challenge) Header(signer keys.Signer, now time.Time, rand io.Reader) (string, error) {
	w := wireChallenge{TCTID: aitp.ID(c.TCTID)}
	if err := w.Nonce.UnmarshalText([]byte(c.Nonce)); err != nil {
		return "", err
	}
	issuer, err := identity.NewAID(signer.Public())
	if err != nil {
		return "", err
	}
	return sealHeader(cmp.Or(c.version, aitp.Version), typeChallenge, w, cmp.Or(c.issuer, issuer), signer, now, rand)
}

// BareHeader returns c in the bare form, for x-aitp-pop-challenge.
func (c *Challenge) BareHeader() string {
	// An ID and a nonce are plain ASCII, which Go and JSON quote alike.
	return b64.Encode(fmt.Appendf(nil, `{"expires_at":%d,"nonce":%q,"tct_jti":%q}`, c.ExpiresAt.Unix(), c.Nonce, c.TCTID))
}

// AnswerChallenge returns the x-aitp-pop-response for an x-aitp-pop-challenge, in the
// same form. It answers only a challenge for held that comes from held's issuer. A
// bare challenge is not signed, so the caller must have authenticated the connection.
func AnswerChallenge(header string, held *TCT, signer keys.Signer, allowBare bool, now time.Time, rand io.Reader) (string, error) {
	var c wireChallenge
	e, err := openHeader(header, typeChallenge, &c, now)
	if err == nil {
		err = c.check(e, held, allowBare, now)
	}
	if errors.Is(err, errBareChallenge) {
		return "", fault.PoPChallengeInvalid.Errorf("%w", err).
			WithRemedy("The peer should wrap its challenge in a signed envelope. If it cannot, run `parley peer add` for it again with `--unsafe-bare-pop`; a third party can relay that form.")
	} else if err != nil {
		return "", fault.PoPChallengeInvalid.Errorf("%s", err.Error())
	}
	proof, err := c.Nonce.Sign(signer)
	if err != nil {
		return "", err
	}
	response := wireResponse{c.TCTID, c.Nonce, proof}
	if e != nil {
		return sealHeader(held.Version(), typeResponse, response, held.Subject, signer, now, rand)
	}
	bare, err := strictjson.Marshal(response)
	return b64.Encode(bare), err
}

var errBareChallenge = errors.New("the challenge is unsigned, and the bare form is not allowed for this peer")

func (c *wireChallenge) check(e *Envelope, held *TCT, allowBare bool, now time.Time) error {
	switch {
	case string(c.TCTID) != held.ID:
		return fmt.Errorf("the challenge is for TCT %s, and we presented %s", c.TCTID, held.ID)
	case c.ExpiresAt != nil && *c.ExpiresAt < aitp.At(now.Add(-MaxSkew)):
		return fmt.Errorf("the challenge expired at %s", c.ExpiresAt)
	case e != nil:
		return cmp.Or(e.expectVersion(held.Version()), e.verify(held.Issuer))
	case !allowBare:
		return errBareChallenge
	case c.ExpiresAt == nil:
		return errors.New("the bare challenge lacks expires_at")
	}
	return nil
}

// A PoPResponse is a well-formed answer to a [Challenge], not yet verified.
type PoPResponse struct {
	// Nonce is that of the challenge which it claims to answer.
	Nonce string
	// Bare marks the bare form. The caller decides whether to allow that.
	Bare bool

	payload  wireResponse
	envelope *Envelope
}

// ParsePoPResponse reads an x-aitp-pop-response in either form.
func ParsePoPResponse(header string, now time.Time) (*PoPResponse, error) {
	var w wireResponse
	e, err := openHeader(header, typeResponse, &w, now)
	if err != nil {
		return nil, fault.PoPResponseInvalid.Errorf("%s", err.Error())
	}
	return &PoPResponse{Nonce: w.Echo.String(), Bare: e == nil, payload: w, envelope: e}, nil
}

// Verify checks that response answers c, under the key of a verified TCT's
// subject. It accepts both forms: see [PoPResponse.Bare].
func (c *Challenge) Verify(response *PoPResponse, tct *TCT, now time.Time) error {
	w := response.payload
	switch {
	case !now.Before(c.ExpiresAt):
		return fault.PoPChallengeInvalid.Errorf("the challenge expired at %s", aitp.At(c.ExpiresAt))
	case response.envelope != nil && response.envelope.Version != tct.Version():
		return fault.PoPResponseInvalid.Errorf("the response is %s, and the TCT is %s", response.envelope.Version, tct.Version())
	case response.envelope != nil && response.envelope.verify(tct.Subject) != nil:
		return fault.PoPResponseInvalid.Errorf("the response is not signed by %s", tct.Subject)
	case c.TCTID != tct.ID || string(w.TCTID) != tct.ID || w.Echo.String() != c.Nonce:
		return fault.PoPResponseInvalid.Errorf("the response is for another challenge or TCT")
	case !w.Proof.Verify(tct.Subject.Key(), w.Echo[:]):
		return fault.PoPResponseInvalid.Errorf("%s did not sign the nonce", tct.Subject)
	}
	return nil
}

func sealHeader(version, messageType string, payload any, sender identity.AID, signer keys.Signer, now time.Time, rand io.Reader) (string, error) {
	e, err := newEnvelope(version, messageType, sender, now, rand)
	if err != nil {
		return "", err
	}
	data, err := e.seal(payload, signer)
	return b64.Encode(data), err
}

// openHeader fills payload from either form. The envelope is nil for the bare one.
func openHeader(header, messageType string, payload any, now time.Time) (e *Envelope, err error) {
	if len(header) > maxPoPHeader {
		return nil, fmt.Errorf("the %s is longer than %d bytes", messageType, maxPoPHeader)
	}
	data, err := b64.Decode(header)
	if err != nil {
		return nil, fmt.Errorf("the %s is %w", messageType, err)
	}
	var members map[string]strictjson.Raw
	if strictjson.Unmarshal(data, &members) == nil && members["payload"] != nil {
		if e, err = parseEnvelope(data, now); err != nil {
			return nil, err
		}
		if err := e.expect(messageType); err != nil {
			return nil, err
		}
		data = e.payload
	}
	if err := cmp.Or(aitp.Decode(data, payload)); err != nil {
		return nil, fmt.Errorf("%s: %w", messageType, err)
	}
	return e, nil
}
