package keys

import (
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/lestrrat-go/jwx/v3/jwk"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/strictjson"
)

// keyMaterial holds the members of a JWK that make up a public key.
type keyMaterial struct {
	Kty string `json:"kty"`
	Crv string `json:"crv"`
	X   string `json:"x"`
	Y   string `json:"y"`
	N   string `json:"n"`
	E   string `json:"e"`
}

type jwkMembers struct {
	keyMaterial
	Alg string `json:"alg"`

	D strictjson.Raw `json:"d"`
	P strictjson.Raw `json:"p"`
	Q strictjson.Raw `json:"q"`
	K strictjson.Raw `json:"k"`
}

// ParseJWK reads a public JWK. An alg member must fit the key. A JWK with
// private members is refused: its key is no longer a secret.
func ParseJWK(data []byte) (PublicKey, error) {
	var j jwkMembers
	if err := strictjson.Unmarshal(data, &j); err != nil {
		return PublicKey{}, fmt.Errorf("not a JWK: %w", err)
	}
	if j.D != nil || j.P != nil || j.Q != nil || j.K != nil {
		return PublicKey{}, errors.New("the JWK holds a private key")
	}
	key, err := j.key()
	if err != nil || j.Alg == "" {
		return key, err
	}
	return key.As(j.Alg)
}

// key decodes the key with jwx. That library accepts padded base64 and curves that we cannot verify
// with, so those are refused first. It is given only the key material, because it would
// reject a key for a fault in a member that we do not use, such as x5c.
func (m keyMaterial) key() (PublicKey, error) {
	const maxExponentText = 6 // characters, which encode four bytes
	if slices.ContainsFunc([]string{m.X, m.Y, m.N, m.E}, func(text string) bool { _, err := b64.Decode(text); return err != nil }) {
		return PublicKey{}, errors.New("a member of the JWK is not unpadded base64url")
	}
	supported := m.Kty == "OKP" && m.Crv == "Ed25519" || m.Kty == "RSA" && len(m.E) <= maxExponentText ||
		m.Kty == "EC" && slices.Contains([]string{"P-256", "P-384", "P-521"}, m.Crv)
	if !supported {
		return PublicKey{}, fmt.Errorf("%w: kty %.16q, crv %.16q", ErrAlgorithm, m.Kty, m.Crv)
	}
	var key any
	material, _ := strictjson.Marshal(m) // strings
	if jwk.ParseRawKey(material, &key) != nil {
		return PublicKey{}, fmt.Errorf("the JWK's %s key has the wrong size, or is not a point on its curve", m.Kty)
	}
	return FromCrypto(key)
}

// JWK returns the members that RFC 7638 hashes, in canonical form.
func (k PublicKey) JWK() []byte {
	switch a := algorithms[k.alg]; {
	case k.alg == Ed25519:
		return []byte(`{"crv":"Ed25519","kty":"OKP","x":"` + b64.Encode([]byte(k.raw)) + `"}`)
	case a.curve != nil:
		xy := []byte(k.raw[1:])
		return fmt.Appendf(nil, `{"crv":"%s","kty":"EC","x":"%s","y":"%s"}`,
			a.curve.Params().Name, b64.Encode(xy[:len(xy)/2]), b64.Encode(xy[len(xy)/2:]))
	}
	if key, ok := k.Crypto().(*rsa.PublicKey); ok {
		return fmt.Appendf(nil, `{"e":"%s","kty":"RSA","n":"%s"}`,
			b64.Encode(big.NewInt(int64(key.E)).Bytes()), b64.Encode(key.N.Bytes()))
	}
	return nil
}

// Thumbprint returns the SHA-256 thumbprint of RFC 7638, the key's "jkt".
func (k PublicKey) Thumbprint() string {
	sum := sha256.Sum256(k.JWK())
	return b64.Encode(sum[:])
}

// MarshalJSON returns the JWK with its alg, which Signature-Key demands.
func (k PublicKey) MarshalJSON() ([]byte, error) {
	switch k.alg {
	case "":
		return nil, errors.New("the zero key has no JWK")
	case unboundRSA:
		return k.JWK(), nil
	}
	return fmt.Appendf(nil, `{"alg":"%s",%s`, k.alg, k.JWK()[1:]), nil
}

// UnmarshalJSON is [ParseJWK].
func (k *PublicKey) UnmarshalJSON(data []byte) (err error) {
	*k, err = ParseJWK(data)
	return err
}
