package handshake

import (
	"crypto/sha256"
	"fmt"
	"strings"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

// A revision is how one version of AITP encodes things. Every check, and the
// order of the checks, is the same for all.
type revision interface {
	// envelopeInput returns what the signature of a well-formed envelope covers.
	envelopeInput(envelope []byte) ([]byte, error)
	// snapshotInputs returns what the signature of a canonical revocation list
	// may cover. We sign the first.
	snapshotInputs(list []byte) [][]byte

	signTCT(keys.Signer, *tctClaims) (token string, err error)
	// openTCT checks a token's shape and signature, and returns its one spelling.
	openTCT(token string, issuer identity.AID) (c *tctClaims, spelling string, err error)

	encodeCommitment(commitment) (payload any)
	decodeCommitment(*Envelope) (*commitment, error)
}

func revisionOf(version string) revision {
	if version == aitp.Version01 {
		return revision01{}
	}
	return revision03{}
}

type revision03 struct{}

// The input is built from the text, since a struct would lose what it does not know.
func (revision03) envelopeInput(envelope []byte) ([]byte, error) {
	unsigned, err := strictjson.CanonicalWithout(envelope, "signature")
	return append([]byte(envelopeDomain), unsigned...), err
}

func (revision03) snapshotInputs(list []byte) [][]byte { return [][]byte{list} }

func (revision03) signTCT(signer keys.Signer, c *tctClaims) (string, error) {
	return signToken(signer, typTCT, c)
}

func (revision03) openTCT(token string, issuer identity.AID) (*tctClaims, string, error) {
	var c tctClaims
	return &c, token, openToken(token, typTCT, issuer, &c, fault.TCTSignatureInvalid)
}

func (revision03) encodeCommitment(c commitment) any { return c }

func (revision03) decodeCommitment(e *Envelope) (*commitment, error) {
	var c commitment
	return &c, aitp.Read(e.payload, &c, e.Type, fault.InvalidEnvelope)
}

// revision01 is aitp/0.1. Its envelope signature leaves out three members, so
// nothing may rest on them:
//
//   - version. The Manifest in round one and the TCT in round two sign their own,
//     which must agree.
//   - message_type. A payload is a closed object, and only a commit and its ack
//     share a shape. Each of those echoes a nonce that we drew for one role in
//     one handshake.
//   - extensions. An [Envelope] does not keep them.
type revision01 struct{}

func (revision01) envelopeInput(envelope []byte) ([]byte, error) {
	var w wireUnsigned
	if err := strictjson.Unmarshal(envelope, &w); err != nil {
		return nil, err
	}
	payload, err := strictjson.Canonical(w.Payload)
	return fmt.Appendf(nil, "%s|%d|%s|%x", w.MessageID, int64(w.Timestamp), w.Sender.AID, sha256.Sum256(payload)), err
}

// The specification signs the list with its wrapper. The reference
// implementation signs it without, and accepts both.
func (revision01) snapshotInputs(list []byte) [][]byte {
	return [][]byte{fmt.Appendf(nil, `{"revocation_list":%s}`, list), list}
}

// A token01 is a TCT as it travels, in a commit and in x-aitp-tct.
type token01 struct {
	TCT aitp.Object `json:"tct"`
}

type signedTCT01 struct {
	tct01
	Signature aitp.Signature `json:"signature"`
}

type tct01 struct {
	Version    string          `json:"version"`
	ID         aitp.ID         `json:"jti"`
	Issuer     identity.AID    `json:"issuer"`
	Subject    identity.AID    `json:"subject"`
	Audience   identity.AID    `json:"audience"`
	IssuedAt   aitp.Time       `json:"issued_at"`
	ExpiresAt  aitp.Time       `json:"expires_at"`
	Grants     aitp.Set        `json:"grants"`
	Binding    binding01       `json:"binding"`
	Extensions aitp.Extensions `json:"extensions,omitzero"`
}

type binding01 struct {
	Key string `json:"cnf"`
}

// versionOfTCT tells a JSON token from a JWS, which has no brace.
func versionOfTCT(token string) string {
	if strings.HasPrefix(token, "{") {
		return aitp.Version01
	}
	return aitp.Version
}

func (revision01) signTCT(signer keys.Signer, c *tctClaims) (string, error) {
	w := tct01{
		Version: c.Version, ID: c.ID, Issuer: c.Issuer, Subject: c.Subject, Audience: c.Audience,
		IssuedAt: c.IssuedAt, ExpiresAt: c.ExpiresAt, Grants: c.Grants, Binding: binding01{c.Subject.EncodedKey()},
	}
	input, err := strictjson.Marshal(w)
	if err != nil {
		return "", err
	}
	signature, err := aitp.Sign(signer, input)
	if err != nil {
		return "", err
	}
	token, err := strictjson.Marshal(map[string]signedTCT01{"tct": {w, signature}})
	return string(token), err
}

func (revision01) openTCT(token string, issuer identity.AID) (*tctClaims, string, error) {
	if len(token) > jws.MaxSize {
		return nil, "", fault.TCTSignatureInvalid.Errorf("the TCT is longer than %d bytes", jws.MaxSize)
	}
	var (
		wrapper token01
		w       signedTCT01
	)
	if err := aitp.Read([]byte(token), &wrapper, "the TCT", fault.TCTSignatureInvalid); err != nil {
		return nil, "", err
	}
	if err := aitp.Read(wrapper.TCT, &w, "the TCT", fault.TCTSignatureInvalid); err != nil {
		return nil, "", err
	}
	input, err := strictjson.CanonicalWithout(wrapper.TCT, "signature")
	if err != nil || !w.Signature.Verify(issuer.Key(), input) {
		return nil, "", fault.TCTSignatureInvalid.Errorf("the TCT is not signed by %s", issuer)
	}
	spelling, err := strictjson.Canonical([]byte(token))
	return w.claims(), string(spelling), err
}

// claims converts w to the claims of aitp/0.3. If w is bound to another key than
// the subject's, Cnf is left empty, so that the check of the thumbprint fails.
func (w *tct01) claims() *tctClaims {
	c := &tctClaims{ID: w.ID, Audience: w.Audience, grantClaims: grantClaims{
		Version: w.Version, Issuer: w.Issuer, Subject: w.Subject, Grants: w.Grants, IssuedAt: w.IssuedAt, ExpiresAt: w.ExpiresAt,
	}}
	if w.Binding.Key == w.Subject.EncodedKey() {
		c.Cnf.Thumbprint = w.Subject.Key().Thumbprint()
	}
	return c
}

// A commitment01 has no place for a voucher.
type commitment01 struct {
	TCT        aitp.Object     `json:"tct_for_peer"`
	Proof      aitp.Signature  `json:"pop_signature"`
	Echo       aitp.Nonce      `json:"pop_nonce_echo"`
	Extensions aitp.Extensions `json:"extensions,omitzero"`
}

func (revision01) encodeCommitment(c commitment) any {
	return commitment01{TCT: aitp.Object(c.TCT), Proof: c.Proof, Echo: c.Echo}
}

func (revision01) decodeCommitment(e *Envelope) (*commitment, error) {
	var w commitment01
	err := aitp.Read(e.payload, &w, e.Type, fault.InvalidEnvelope)
	return &commitment{TCT: string(w.TCT), Proof: w.Proof, Echo: w.Echo}, err
}
