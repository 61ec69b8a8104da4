package keys

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/strictjson"
)

type jwk struct {
	Kty string `json:"kty"`
	Crv string `json:"crv"`
	Alg string `json:"alg"`
	X   string `json:"x"`
	Y   string `json:"y"`
	N   string `json:"n"`
	E   string `json:"e"`

	D strictjson.Raw `json:"d"`
	P strictjson.Raw `json:"p"`
	Q strictjson.Raw `json:"q"`
	K strictjson.Raw `json:"k"`
}

// ParseJWK reads a public JWK. An alg member must fit the key. A JWK with
// private members is refused: its key is no longer a secret.
func ParseJWK(data []byte) (PublicKey, error) {
	var j jwk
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

func (j *jwk) key() (PublicKey, error) {
	x, errX := b64.Decode(j.X)
	y, errY := b64.Decode(j.Y)
	n, errN := b64.Decode(j.N)
	e, errE := b64.Decode(j.E)
	if errors.Join(errX, errY, errN, errE) != nil {
		return PublicKey{}, errors.New("a member of the JWK is not unpadded base64url")
	}
	switch {
	case j.Kty == "OKP" && j.Crv == "Ed25519":
		return FromCrypto(ed25519.PublicKey(x))
	case j.Kty == "RSA" && len(e) <= 4:
		return FromCrypto(&rsa.PublicKey{N: new(big.Int).SetBytes(n), E: int(new(big.Int).SetBytes(e).Int64())})
	case j.Kty == "EC":
		for _, a := range algorithms {
			if a.curve == nil || a.curve.Params().Name != j.Crv {
				continue
			}
			key, err := ecdsa.ParseUncompressedPublicKey(a.curve, slices.Concat([]byte{4}, x, y))
			if err != nil || len(x) != len(y) {
				return PublicKey{}, fmt.Errorf("the key is not a point on %s", j.Crv)
			}
			return FromCrypto(key)
		}
	}
	return PublicKey{}, fmt.Errorf("%w: kty %.16q, crv %.16q", ErrAlgorithm, j.Kty, j.Crv)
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
