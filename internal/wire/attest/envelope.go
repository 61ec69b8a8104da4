package attest

import (
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/keys"
)

type envelope struct {
	Format    Format         `json:"format"`
	Challenge string         `json:"challenge"`
	Statement strictjson.Raw `json:"statement"`
}

func parseEnvelope(data []byte) (*envelope, *failure) {
	var e envelope
	if len(data) == 0 || string(data) == "null" {
		return nil, NotPresent.because("there is no attestation")
	} else if len(data) > MaxSize {
		return nil, Malformed.because("the envelope is larger than %d KiB", MaxSize>>10)
	} else if err := strictjson.Unmarshal(data, &e); err != nil {
		return nil, Malformed.because("the envelope: %v", err)
	} else if e.Format == "" || e.Challenge == "" || e.Statement.Kind() != '{' {
		return nil, Malformed.because("an envelope needs format, challenge and statement")
	}
	return &e, nil
}

// parsers holds, for each format, the function that reads its statement and makes
// the checks that come before those of the certificate chain.
var parsers = map[Format]func(data []byte, b Binding, policy *Policy) (*statement, *failure){
	TPM2: parseTPM2, WebAuthnPacked: parseWebAuthn, AppleSecureEnclave: parseApple,
}

// A statement is the common form of all formats: the leaf of a chain signs a message about a key.
type statement struct {
	key                keys.PublicKey
	chain              []*x509.Certificate
	alg                algorithm
	message, signature []byte
	// checkSigned, if set, checks the content of the message after its signature has been verified.
	checkSigned func() *failure
}

type algorithm struct {
	jose string
	x509 x509.SignatureAlgorithm
}

const coseES256 = -7

// algorithms are indexed by their COSE numbers. ECDSA signatures are DER.
var algorithms = map[int]algorithm{
	coseES256: {"ES256", x509.ECDSAWithSHA256},
	-35:       {"ES384", x509.ECDSAWithSHA384},
	-37:       {"PS256", x509.SHA256WithRSAPSS},
	-257:      {"RS256", x509.SHA256WithRSA},
}

func (s *statement) checkSignature() *failure {
	leaf := s.chain[0]
	key, err := keys.FromCrypto(leaf.PublicKey)
	if err == nil {
		_, err = key.As(s.alg.jose)
	}
	if err == nil {
		err = leaf.CheckSignature(s.alg.x509, s.message, s.signature)
	}
	if err != nil {
		return SignatureInvalid.because("the statement is not signed by its leaf certificate: %v", err)
	}
	return nil
}

// signed holds the members that webauthn-packed and tpm2 share.
type signed struct {
	Alg   int      `json:"alg"`
	Sig   binary   `json:"sig"`
	Chain []binary `json:"x5c"`
}

func (m *signed) statement() (*statement, *failure) {
	if m.Alg == 0 || len(m.Sig) == 0 || len(m.Chain) == 0 {
		return nil, Malformed.because("the statement needs alg, sig and x5c")
	}
	alg, ok := algorithms[m.Alg]
	if !ok {
		return nil, SignatureInvalid.because("the COSE algorithm %d is not supported", m.Alg)
	}
	chain, err := parseChain(m.Chain)
	if err != nil {
		return nil, ChainInvalid.because("%v", err)
	}
	return &statement{chain: chain, alg: alg, signature: m.Sig}, nil
}

func parseChain(list []binary) ([]*x509.Certificate, error) {
	if len(list) == 0 || len(list) > maxCertificates {
		return nil, fmt.Errorf("a chain has 1 to %d certificates, not %d", maxCertificates, len(list))
	}
	chain := make([]*x509.Certificate, len(list))
	for i, der := range list {
		var err error
		if chain[i], err = x509.ParseCertificate(der); err != nil {
			return nil, fmt.Errorf("certificate %d: %w", i+1, err)
		}
	}
	return chain, nil
}

// binary is base64 in either alphabet, padded or not. That is safe because no signature covers the text.
type binary []byte

var toURLAlphabet = strings.NewReplacer("+", "-", "/", "_")

func (b *binary) UnmarshalText(text []byte) (err error) {
	if *b, err = base64.RawURLEncoding.DecodeString(toURLAlphabet.Replace(strings.TrimRight(string(text), "="))); err != nil {
		return errors.New("not base64")
	}
	return nil
}
