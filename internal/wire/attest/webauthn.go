package attest

import (
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"slices"

	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/keys"
)

var oidAAGUID = asn1.ObjectIdentifier{1, 3, 6, 1, 4, 1, 45724, 1, 1, 4}

// parseWebAuthn reads a statement that is signed by the attested key itself, which is the leaf
// certificate's key. Unlike a browser's statement, it has no authData or clientDataJSON.
func parseWebAuthn(data []byte, b Binding, policy *Policy) (*statement, *failure) {
	var m struct {
		signed
		ECDAA strictjson.Raw `json:"ecdaaKeyId"`
	}
	if err := strictjson.Unmarshal(data, &m); err != nil {
		return nil, Malformed.because("the statement: %v", err)
	} else if m.ECDAA != nil {
		return nil, SignatureInvalid.because("ECDAA is not supported")
	}
	s, fail := m.statement()
	if fail != nil {
		return nil, fail
	}
	if model := aaguid(s.chain[0]); len(policy.AAGUIDs) > 0 && (model == "" || !slices.Contains(policy.AAGUIDs, model)) {
		return nil, AAGUIDNotTrusted.because("the leaf's AAGUID, %q, is not listed", model)
	}
	var err error
	if s.key, err = keys.FromCrypto(s.chain[0].PublicKey); err != nil {
		return nil, KeyBindingFailed.because("the leaf's key: %v", err)
	}
	s.message = b.Digest()
	return s, nil
}

// aaguid returns the authenticator's model, or "" if the leaf names none.
func aaguid(leaf *x509.Certificate) string {
	for _, extension := range leaf.Extensions {
		if !extension.Id.Equal(oidAAGUID) {
			continue
		}
		var id []byte
		if rest, err := asn1.Unmarshal(extension.Value, &id); err == nil && len(rest) == 0 && len(id) == 16 {
			return fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
		}
	}
	return ""
}

// parseApple reads a statement that is signed by the attested key itself, which is the leaf certificate's key.
func parseApple(data []byte, b Binding, _ *Policy) (*statement, *failure) {
	var m struct {
		Chain     []binary `json:"attestation_chain"`
		Signature binary   `json:"signature"`
	}
	if err := strictjson.Unmarshal(data, &m); err != nil {
		return nil, Malformed.because("the statement: %v", err)
	} else if len(m.Signature) == 0 {
		return nil, Malformed.because("the statement has no signature")
	}
	chain, err := parseChain(m.Chain)
	if err != nil {
		return nil, Malformed.because("%v", err)
	}
	key, err := keys.FromCrypto(chain[0].PublicKey)
	if err != nil || key.Algorithm() != keys.ES256 {
		return nil, ChainInvalid.because("the leaf's key is not on P-256, as a Secure Enclave's is")
	}
	return &statement{key: key, chain: chain, alg: algorithms[coseES256], message: b.Digest(), signature: m.Signature}, nil
}
