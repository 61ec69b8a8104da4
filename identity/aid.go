// Package identity holds the identifiers of agents.
//
// Start with [ParseAID] or [NewAID] for the Agent Identity & Trust Protocol
// (AITP), and with [ParseAIP] or [NewAIP] for the Agent Identity Protocol (AIP).
// Both types can only be made from valid input, so a value needs no further check.
package identity

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"errors"
	"fmt"
	"strings"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/keys"
)

const (
	aidPrefix  = "aid:pubkey:"
	ed25519Tag = "ed25519:"
	p256Tag    = "p256:"
)

// An AID is an AITP agent identifier: a public key, as it was spelled.
//
// An Ed25519 key has two spellings, which are different bytes when signed. So
// == compares spellings, and trust is decided by comparing [AID.Key].
type AID struct {
	text string
	key  keys.PublicKey
}

// NewAID returns the AID of an Ed25519 or ES256 key. Ed25519 gets the untagged
// spelling, which every revision of AITP reads.
func NewAID(key keys.PublicKey) (AID, error) {
	switch public := key.Crypto().(type) {
	case ed25519.PublicKey:
		return AID{aidPrefix + b64.Encode(public), key}, nil
	case *ecdsa.PublicKey:
		if point, err := public.Bytes(); err == nil && key.Algorithm() == keys.ES256 {
			compressed := append([]byte{2 | point[64]&1}, point[1:33]...)
			return AID{aidPrefix + p256Tag + b64.Encode(compressed), key}, nil
		}
	}
	return AID{}, errors.New("an AID names an Ed25519 or P-256 key")
}

// ParseAID reads an AID in any of its three forms.
func ParseAID(text string) (AID, error) {
	rest, ok := strings.CutPrefix(text, aidPrefix)
	if !ok {
		return AID{}, fmt.Errorf("an AID begins with %q", aidPrefix)
	}
	parse, length := parseEd25519, 43
	if encoded, ok := strings.CutPrefix(rest, p256Tag); ok {
		parse, length, rest = parseP256, 44, encoded
	} else {
		rest = strings.TrimPrefix(rest, ed25519Tag)
	}
	if len(rest) != length {
		return AID{}, fmt.Errorf("the key in this AID should have %d characters, not %d", length, len(rest))
	}
	raw, err := b64.Decode(rest)
	if err != nil {
		return AID{}, fmt.Errorf("the key in this AID is %w", err)
	}
	key, err := parse(raw)
	if err != nil {
		return AID{}, err
	}
	return AID{text, key}, nil
}

func parseEd25519(raw []byte) (keys.PublicKey, error) {
	return keys.FromCrypto(ed25519.PublicKey(raw))
}

func parseP256(compressed []byte) (keys.PublicKey, error) {
	x, y := elliptic.UnmarshalCompressed(elliptic.P256(), compressed)
	if x == nil {
		return keys.PublicKey{}, errors.New("the key is not a point on P-256")
	}
	return keys.FromCrypto(&ecdsa.PublicKey{Curve: elliptic.P256(), X: x, Y: y}) //nolint:staticcheck // no newer function reads a compressed point
}

func (a AID) String() string { return a.text }

// IsZero reports whether a names nobody.
func (a AID) IsZero() bool { return a.text == "" }

// Key returns the key that a names.
func (a AID) Key() keys.PublicKey { return a.key }

// EncodedKey returns the 43 or 44 characters that spell the key, which is the
// public_key of a pinned-key identity.
func (a AID) EncodedKey() string { return a.text[strings.LastIndexByte(a.text, ':')+1:] }

// MarshalText implements [encoding.TextMarshaler].
func (a AID) MarshalText() ([]byte, error) { return []byte(a.text), nil }

// UnmarshalText is [ParseAID].
func (a *AID) UnmarshalText(text []byte) (err error) {
	*a, err = ParseAID(string(text))
	return err
}
