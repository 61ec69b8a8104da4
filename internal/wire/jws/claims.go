package jws

import (
	"errors"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
)

// Claims holds a JWT's issuer and times, for embedding in the claims of one kind of token.
// A time is in seconds since 1970 and may have a fraction. An absent claim is zero.
type Claims struct {
	Issuer    string  `json:"iss"`
	IssuedAt  float64 `json:"iat"`
	Expires   float64 `json:"exp"`
	NotBefore float64 `json:"nbf,omitzero"`
}

// ParseConfirmationKey reads a token's cnf.jwk claim (RFC 7800). An RSA key must name
// its algorithm, because otherwise whoever first presents the token would choose it.
func ParseConfirmationKey(jwk []byte) (keys.PublicKey, error) {
	key, err := keys.ParseJWK(jwk)
	if err == nil {
		key, err = key.As(string(key.Algorithm()))
	}
	if err != nil {
		return key, KeyError("the token's cnf.jwk", err)
	}
	return key, nil
}

// KeyError gives an error about a key the code that Signature-Error has for it.
func KeyError(which string, err error) error {
	code := fault.InvalidKey
	if errors.Is(err, keys.ErrAlgorithm) {
		code = fault.UnsupportedAlgorithm
	}
	return code.Errorf("%s: %.128q", which, err)
}
