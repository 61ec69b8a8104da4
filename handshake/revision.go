package handshake

import (
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/aitp"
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
