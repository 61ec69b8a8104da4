// Package p256 converts ECDSA P-256 signatures between their two layouts: the
// 64 bytes r‖s of JWS, RFC 9421 and AITP, and the DER of X.509. Start with [ToDER] and [FromDER].
package p256

import (
	"bytes"
	"crypto/elliptic"
	"encoding/asn1"
	"errors"
	"math/big"
)

const half = 32

var (
	order     = elliptic.P256().Params().N
	halfOrder = new(big.Int).Rsh(order, 1)
)

type derSignature struct{ R, S *big.Int }

// Join returns r‖s with leading zeros kept and s made low, as AITP demands.
// Both must be below the order of the curve.
func Join(r, s *big.Int) []byte {
	if s.Cmp(halfOrder) > 0 {
		s = new(big.Int).Sub(order, s)
	}
	signature := make([]byte, 2*half)
	r.FillBytes(signature[:half])
	s.FillBytes(signature[half:])
	return signature
}

// IsLowS reports whether signature is 64 bytes with s in the lower half.
func IsLowS(signature []byte) bool {
	return len(signature) == 2*half && new(big.Int).SetBytes(signature[half:]).Cmp(halfOrder) <= 0
}

// ToDER converts r‖s.
func ToDER(signature []byte) ([]byte, error) {
	if len(signature) != 2*half {
		return nil, errors.New("a P-256 signature has 64 bytes")
	}
	return asn1.Marshal(derSignature{new(big.Int).SetBytes(signature[:half]), new(big.Int).SetBytes(signature[half:])})
}

// FromDER converts to r‖s.
func FromDER(der []byte) ([]byte, error) {
	var sig derSignature
	if _, err := asn1.Unmarshal(der, &sig); err != nil || !inRange(sig.R) || !inRange(sig.S) {
		return nil, errors.New("not a P-256 signature in DER")
	}
	// Unmarshal ignores what follows s, inside the sequence and after it.
	if again, err := asn1.Marshal(sig); err != nil || !bytes.Equal(again, der) {
		return nil, errors.New("bytes follow the P-256 signature")
	}
	return Join(sig.R, sig.S), nil
}

func inRange(n *big.Int) bool { return n.Sign() > 0 && n.Cmp(order) < 0 }
