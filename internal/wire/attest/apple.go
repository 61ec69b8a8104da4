package attest

import (
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/keys"
)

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
