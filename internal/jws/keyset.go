package jws

import (
	"errors"
	"slices"

	"github.com/parley-agents/parley/internal/strictjson"
	"github.com/parley-agents/parley/keys"
)

// maxKeys bounds a key set, and maxTried the signature checks for one token.
const maxKeys, maxTried = 128, 8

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
	for _, jwk := range document.Keys[:min(len(document.Keys), maxKeys)] {
		var about struct {
			ID  string `json:"kid"`
			Use string `json:"use"`
		}
		if strictjson.Unmarshal(jwk, &about) != nil || about.Use != "" && about.Use != "sig" {
			continue
		}
		if key, err := keys.ParseJWK(jwk); err == nil {
			set = append(set, Key{about.ID, key})
		}
	}
	if set == nil {
		return nil, errors.New("the key set has no key that can verify a signature")
	}
	return set, nil
}

// Verifies reports whether a key of the set signed t. Where the token or a key
// has no id, any key that fits the algorithm is tried.
func (s KeySet) Verifies(t *Token) bool {
	fitting := slices.DeleteFunc(slices.Clone(s), func(k Key) bool {
		_, err := k.Key.As(t.Header.Alg)
		return err != nil || k.ID != "" && t.Header.Kid != "" && k.ID != t.Header.Kid
	})
	return slices.ContainsFunc(fitting[:min(len(fitting), maxTried)], func(k Key) bool { return t.Verify(k.Key) == nil })
}
