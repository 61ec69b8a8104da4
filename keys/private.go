package keys

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/lestrrat-go/jwx/v3/jwk"
)

// ParsePrivate reads an Ed25519 or P-256 private key from a JWK, or from PEM
// in PKCS #8 or SEC 1 form. Its errors never quote the input.
func ParsePrivate(data []byte) (*PrivateKey, error) {
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\ufeff")))
	parse := parsePEM
	if bytes.HasPrefix(data, []byte("{")) {
		parse = parsePrivateJWK
	}
	secret, err := parse(data)
	if err != nil {
		return nil, err
	}
	return rederive(secret)
}

// rederive works the public half out again. A file whose halves disagree would
// sign for one key and name another, and with Ed25519 that can leak the secret.
func rederive(secret any) (*PrivateKey, error) {
	var (
		alg    Algorithm
		seed   []byte
		stated any
	)
	switch secret := secret.(type) {
	case ed25519.PrivateKey:
		alg, seed, stated = Ed25519, secret.Seed(), secret.Public()
	case *ecdsa.PrivateKey:
		if secret.Curve != elliptic.P256() {
			return nil, fmt.Errorf("%w: curve %s", ErrAlgorithm, secret.Curve.Params().Name)
		}
		seed, _ = secret.Bytes() // an invalid key gives no seed, which FromSeed refuses
		alg, stated = ES256, secret.Public()
	case ed25519.PublicKey, *ecdsa.PublicKey:
		return nil, errors.New("this is a public key")
	default:
		return nil, fmt.Errorf("%w: key type %T", ErrAlgorithm, secret)
	}
	key, err := FromSeed(alg, seed)
	if err != nil {
		return nil, errors.New("the private key is invalid")
	}
	if public, err := FromCrypto(stated); err != nil || public != key.public {
		return nil, errors.New("the private and public halves of the key disagree")
	}
	return key, nil
}

func parsePrivateJWK(data []byte) (any, error) {
	var secret any
	key, err := jwk.ParseKey(data)
	if err != nil || jwk.Export(key, &secret) != nil {
		return nil, errors.New("the JSON is not a valid JWK")
	}
	return secret, nil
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
