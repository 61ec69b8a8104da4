package jwks

import (
	"errors"
	"slices"

	"github.com/lestrrat-go/jwx/v3/jwk"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

const (
	maxKeys         = 128 // in one set
	maxTried        = 8   // signature checks for one token
	maxExponentText = 6   // characters, which encode the four bytes of an RSA exponent
)

// ErrNoKeys is the error for a well-formed key set with no usable key.
var ErrNoKeys = errors.New("the key set has no key that can verify a signature")

// A Key is a member of a key set. Its ID may be empty.
type Key struct {
	ID  string
	Key keys.PublicKey
}

// A KeySet is the signing keys of a JWKS.
type KeySet []Key

// ParseKeySet skips each key that it cannot use, and fails only if none is left.
func ParseKeySet(data []byte) (set KeySet, err error) {
	var document struct {
		Keys []strictjson.Raw `json:"keys"`
	}
	if err := strictjson.Unmarshal(data, &document); err != nil {
		return nil, err
	}
	if document.Keys == nil {
		return nil, errors.New("it is not a key set")
	}
	for _, member := range document.Keys[:min(len(document.Keys), maxKeys)] {
		if key, ok := parseKey(member); ok {
			set = append(set, key)
		}
	}
	if set == nil {
		return nil, ErrNoKeys
	}
	return set, nil
}

// keyMaterial holds the members of a JWK that make up a public key.
type keyMaterial struct {
	Type  string `json:"kty"`
	Curve string `json:"crv"`
	X     string `json:"x"`
	Y     string `json:"y"`
	N     string `json:"n"`
	E     string `json:"e"`
}

// parseKey reads a public signing key, and accepts the same keys as [keys.ParseJWK].
//
// jwx accepts duplicate members, padded base64 and private keys, so those are refused first.
// It is given only the key material, because it rejects a key for a fault in a
// member that we do not use, such as x5c.
func parseKey(data []byte) (_ Key, ok bool) {
	var m struct {
		keyMaterial
		ID  string `json:"kid"`
		Use string `json:"use"`
		Alg string `json:"alg"`

		D strictjson.Raw `json:"d"`
		P strictjson.Raw `json:"p"`
		Q strictjson.Raw `json:"q"`
		K strictjson.Raw `json:"k"`
	}
	if strictjson.Unmarshal(data, &m) != nil || m.Use != "" && m.Use != "sig" || len(m.D)+len(m.P)+len(m.Q)+len(m.K) > 0 {
		return Key{}, false
	}
	malformed := func(text string) bool { _, err := b64.Decode(text); return err != nil }
	if slices.ContainsFunc([]string{m.X, m.Y, m.N, m.E}, malformed) || m.Type == "RSA" && len(m.E) > maxExponentText {
		return Key{}, false
	}
	var public any
	material, err := strictjson.Marshal(m.keyMaterial)
	if err != nil || jwk.ParseRawKey(material, &public) != nil {
		return Key{}, false
	}
	key, err := keys.FromCrypto(public)
	if err == nil && m.Alg != "" {
		key, err = key.As(m.Alg)
	}
	return Key{m.ID, key}, err == nil
}

// Verifies reports whether a key of the set signed t. If the token or a key
// has no ID, every key that fits the algorithm is tried.
func (s KeySet) Verifies(t *jws.Token) bool {
	_, ok := s.Signer(t)
	return ok
}

// Signer is [KeySet.Verifies], and also returns that key.
func (s KeySet) Signer(t *jws.Token) (key keys.PublicKey, ok bool) {
	fitting := slices.DeleteFunc(slices.Clone(s), func(k Key) bool {
		_, err := k.Key.As(t.Header.Alg)
		return err != nil || k.ID != "" && t.Header.Kid != "" && k.ID != t.Header.Kid
	})
	for _, k := range fitting[:min(len(fitting), maxTried)] {
		if t.Verify(k.Key) == nil {
			return k.Key, true
		}
	}
	return key, false
}

// Configured returns the keys that the operator wrote in a trust anchor.
func Configured(anchor *config.Anchor) (set KeySet) {
	for _, k := range anchor.Keys {
		set = append(set, Key{Key: k.Key})
	}
	return set
}
