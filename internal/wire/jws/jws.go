// Package jws reads and writes compact JSON Web Signatures. Start with [Parse] or [Sign].
//
// It is stricter than JOSE libraries. It refuses padded base64, duplicate
// members and crit headers, and the key decides the algorithm.
package jws

import (
	"errors"
	"fmt"
	"strings"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/keys"
)

// MaxSize bounds a token, in bytes.
const MaxSize = 32 << 10

// A Header holds the members of a protected header that parley uses.
type Header struct {
	Alg  string         `json:"alg"`
	Typ  string         `json:"typ,omitzero"`
	Kid  string         `json:"kid,omitzero"`
	Jku  string         `json:"jku,omitzero"`
	JWK  strictjson.Raw `json:"jwk,omitzero"`
	Crit strictjson.Raw `json:"crit,omitzero"`
}

// A Token is a parsed JWS. Nothing in it can be believed before Verify.
type Token struct {
	Header    Header
	RawHeader []byte
	Claims    []byte // not yet checked to be JSON
	Signature []byte

	signed string
}

// Parse splits and decodes a token.
func Parse(compact string) (*Token, error) {
	if len(compact) > MaxSize {
		return nil, fmt.Errorf("the token is longer than %d bytes", MaxSize)
	}
	return parse(compact)
}

// ParseDetached is Parse for a signature that is sent apart from its payload.
// The caller must limit the payload's size.
func ParseDetached(protected string, payload []byte, signature string) (*Token, error) {
	return parse(protected + "." + b64.Encode(payload) + "." + signature)
}

func parse(compact string) (*Token, error) {
	parts := strings.SplitN(compact, ".", 4)
	if len(parts) != 3 {
		return nil, errors.New("a JWS has three segments")
	}
	t := &Token{signed: compact[:len(parts[0])+1+len(parts[1])]}
	for i, segment := range []*[]byte{&t.RawHeader, &t.Claims, &t.Signature} {
		var err error
		if *segment, err = b64.Decode(parts[i]); err != nil || parts[i] == "" {
			return nil, fmt.Errorf("segment %d of the JWS is empty or not unpadded base64url", i+1)
		}
	}
	if err := strictjson.Unmarshal(t.RawHeader, &t.Header); err != nil {
		return nil, fmt.Errorf("JWS header: %w", err)
	}
	if t.Header.Crit != nil {
		return nil, errors.New("the JWS has critical extensions")
	}
	return t, nil
}

// Verify checks the signature under key. If the header's alg does not fit the
// key, the error holds [keys.ErrAlgorithm].
func (t *Token) Verify(key keys.PublicKey) error {
	key, err := key.As(t.Header.Alg)
	if err != nil {
		return err
	}
	if !key.Verify([]byte(t.signed), t.Signature) {
		return errors.New("the token's signature does not verify")
	}
	return nil
}

// LegacyAlg returns the alg that specifications older than RFC 9864 want for
// key: EdDSA in place of Ed25519.
func LegacyAlg(key keys.PublicKey) string {
	if key.Algorithm() == keys.Ed25519 {
		return "EdDSA"
	}
	return string(key.Algorithm())
}

// Sign returns a token whose header and claims are in RFC 8785 form.
func Sign(signer keys.Signer, header Header, claims any) (string, error) {
	rawHeader, err := strictjson.Marshal(header)
	if err != nil {
		return "", err
	}
	rawClaims, err := strictjson.Marshal(claims)
	if err != nil {
		return "", err
	}
	signed := b64.Encode(rawHeader) + "." + b64.Encode(rawClaims)
	signature, err := signer.Sign([]byte(signed))
	if err != nil {
		return "", err
	}
	return signed + "." + b64.Encode(signature), nil
}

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
