package attest

import (
	"context"
	"crypto/x509"
	"errors"
)

// Signer is not an envelope format. It selects the roots for [Verifier.VerifySigner].
const Signer Format = "x509"

// VerifySigner checks the certificate chain, leaf first, of a key that signs
// requests. It does not show that the key is in hardware.
func (v *Verifier) VerifySigner(ctx context.Context, chain []*x509.Certificate) Result {
	paths, err := v.validateSigner(chain)
	if err != nil {
		return v.refuse(Signer, ChainInvalid.because("%v", err))
	}
	return v.firstLive(ctx, Signer, paths)
}

func (v *Verifier) validateSigner(chain []*x509.Certificate) ([][]*x509.Certificate, error) {
	if len(chain) == 0 || len(chain) > maxCertificates {
		return nil, errors.New("the chain is empty or too long")
	}
	if err := checkSigns(chain[0]); err != nil {
		return nil, err
	}
	return pathsOf(Signer, chain, v.policy.Roots[Signer], v.now())
}
