package httpsig

import (
	"cmp"
	"crypto/sha256"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/p256"
	"github.com/parley-agents/parley/keys"
)

// joseNames maps the algorithm names of RFC 9421, except HMAC, to those of JOSE.
var joseNames = map[string]string{
	"ed25519":           "Ed25519",
	"ecdsa-p256-sha256": "ES256",
	"ecdsa-p384-sha384": "ES384",
	"rsa-pss-sha512":    "PS512",
	"rsa-v1_5-sha256":   "RS256",
}

// Verify checks that key made s for r. It does not check the time, the coverage or the body.
//
// The digest is the SHA-256 of the signature base. Store it to detect a
// replay, because every encoding of one signature has the same digest.
//
// Two departures from RFC 9421 are accepted because deployed signers make
// them: ES256 in DER, and @query without its "?", which costs a second check.
func (s *Signature) Verify(r *Request, key *keys.Verifier) (digest [32]byte, err error) {
	if err := s.checkKey(key.Public()); err != nil {
		return digest, err
	}
	value := s.value
	if key.Public().Algorithm() == keys.ES256 && len(value) != 64 {
		value, _ = p256.FromDER(value) // nil verifies nothing
	}
	buffer := scratches.Get().(*scratch)
	defer scratches.Put(buffer)
	for _, form := range []queryForm{standardQuery, bareQuery} {
		// The bare form of "/p??a" is the standard form of "/p?a", so it is not tried for such a query.
		if form == bareQuery && (!s.Covers("@query") || strings.HasPrefix(r.query(), "?")) {
			break
		}
		base, err := s.appendBase(buffer[:0], r, form)
		if err != nil {
			return digest, err
		}
		if key.Verify(base, value) {
			return sha256.Sum256(base), nil
		}
	}
	return digest, fault.SignatureInvalid.Errorf("signature %.64q does not verify", s.Label)
}

// Bind returns key ready for s. An RSA key that names no algorithm takes the
// one in the alg parameter; every other key keeps its own.
func (s *Signature) Bind(key keys.PublicKey) (keys.PublicKey, error) {
	if bound, err := key.As(string(key.Algorithm())); err == nil {
		return bound, nil
	}
	bound, err := key.As(cmp.Or(joseNames[s.Alg], s.Alg))
	if err != nil {
		return bound, fault.UnsupportedAlgorithm.Errorf("the RSA key names no algorithm, and alg is %.32q", s.Alg)
	}
	return bound, nil
}

func (s *Signature) checkKey(key keys.PublicKey) error {
	if s.keyIDIsThumbprint && s.KeyID != "" && s.KeyID != key.Thumbprint() {
		return fault.InvalidKey.Errorf("keyid %.64q is not the thumbprint of the signing key", s.KeyID)
	}
	return checkAlg(s.Alg, key)
}

// checkAlg refuses an alg parameter that is not the key's own algorithm, by its
// name in RFC 9421 or in JOSE. The parameter never chooses the algorithm.
func checkAlg(alg string, key keys.PublicKey) error {
	if alg == "" {
		return nil
	}
	if name, ok := joseNames[alg]; ok {
		alg = name
	}
	if bound, err := key.As(alg); err != nil || bound != key {
		return fault.UnsupportedAlgorithm.Errorf("alg %.32q does not fit a key for %s", alg, key.Algorithm())
	}
	return nil
}
