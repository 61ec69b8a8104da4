package jwks

import (
	"cmp"
	"errors"
	"slices"

	"github.com/lestrrat-go/jwx/v3/jwt"

	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

// maxKeys bounds a key set, and maxTried bounds the signature checks for one token.
const maxKeys, maxTried = 128, 8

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
		var about struct {
			ID  string `json:"kid"`
			Use string `json:"use"`
		}
		if strictjson.Unmarshal(member, &about) != nil || about.Use != "" && about.Use != "sig" {
			continue
		}
		if key, err := keys.ParseJWK(member); err == nil {
			set = append(set, Key{about.ID, key})
		}
	}
	if set == nil {
		return nil, ErrNoKeys
	}
	return set, nil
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

// ReadClaims decodes the claims of another issuer's JWT. jwx reads the named registered
// claims, and own receives the claims that it declares. The signature is not checked.
//
// jwx accepts duplicate claims, so the JSON is checked first. Times belong in own, because
// jwx would accept one written as a string, and would drop its fraction.
func ReadClaims(t *jws.Token, own any, registered ...string) (jwt.Token, error) {
	var all map[string]any
	if err := cmp.Or(strictjson.Unmarshal(t.Claims, own), strictjson.Unmarshal(t.Claims, &all)); err != nil {
		return nil, err
	}
	claims := jwt.New()
	for _, name := range registered {
		// jwx refuses null, which we read as an empty value.
		list, _ := all[name].([]any)
		for i := range list {
			if list[i] == nil {
				list[i] = ""
			}
		}
		if all[name] == nil {
			continue
		}
		if err := claims.Set(name, all[name]); err != nil {
			return nil, err
		}
	}
	return claims, nil
}
