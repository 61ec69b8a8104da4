package keys

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/strictjson"
)

// ParsePrivate reads an Ed25519 or P-256 private key from a JWK, or from PEM
// in PKCS #8 or SEC 1 form. Its errors never quote the input.
func ParsePrivate(data []byte) (*PrivateKey, error) {
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\ufeff")))
	if bytes.HasPrefix(data, []byte("{")) {
		return parsePrivateJWK(data)
	}
	secret, err := parsePEM(data)
	if err != nil {
		return nil, err
	}
	switch secret := secret.(type) {
	case ed25519.PrivateKey:
		return rederive(secret.Seed(), secret.Public())
	case *ecdsa.PrivateKey:
		seed, _ := secret.Bytes() // an invalid key gives no seed, which FromSeed refuses
		return rederive(seed, secret.Public())
	}
	return nil, fmt.Errorf("%w: key type %T", ErrAlgorithm, secret)
}

// rederive computes the public key from the seed, and compares it with the stated one. If they
// differed, we would sign for one key and name another, which can leak an Ed25519 secret.
func rederive(seed []byte, stated crypto.PublicKey) (*PrivateKey, error) {
	if key, ok := stated.(*ecdsa.PublicKey); ok && key.Curve != elliptic.P256() {
		return nil, fmt.Errorf("%w: curve %s", ErrAlgorithm, key.Curve.Params().Name)
	}
	public, err := FromCrypto(stated)
	if err != nil {
		return nil, err
	}
	key, err := FromSeed(public.alg, seed)
	if err != nil {
		return nil, errors.New("the private key is invalid")
	}
	if public != key.public {
		return nil, errors.New("the private and public halves of the key disagree")
	}
	return key, nil
}

func parsePrivateJWK(data []byte) (*PrivateKey, error) {
	var j jwkMembers
	if strictjson.Unmarshal(data, &j) != nil {
		return nil, errors.New("the JSON is not a valid JWK")
	}
	if j.Kty == "RSA" {
		return nil, fmt.Errorf("%w: key type RSA", ErrAlgorithm)
	}
	public, err := j.key()
	if err != nil {
		return nil, err
	} else if j.D == nil {
		return nil, errors.New("this is a public key")
	}
	var d string
	_ = strictjson.Unmarshal(j.D, &d)
	seed, _ := b64.Decode(d) // anything else gives no seed, which FromSeed refuses
	return rederive(seed, public.Crypto())
}

func parsePEM(data []byte) (any, error) {
	// OpenSSL writes an EC PARAMETERS block ahead of the key.
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		switch {
		case block.Type == "ENCRYPTED PRIVATE KEY" || block.Headers["DEK-Info"] != "":
			return nil, errors.New("the key is encrypted")
		case block.Type == "OPENSSH PRIVATE KEY":
			return nil, errors.New("the key is in OpenSSH's own format")
		case block.Type == "PUBLIC KEY":
			return nil, errors.New("this is a public key")
		case block.Type == "PRIVATE KEY":
			return x509.ParsePKCS8PrivateKey(block.Bytes)
		case block.Type == "EC PRIVATE KEY":
			return x509.ParseECPrivateKey(block.Bytes)
		}
	}
	return nil, errors.New("no Ed25519 or P-256 private key in PEM or JWK form")
}
