package attest

import (
	"context"
	"crypto/x509"
	"errors"
)

// Signer is no format of envelope. Its roots are those of [Verifier.VerifySigner].
const Signer Format = "x509"

// VerifySigner judges the certificate of a key that signs requests, and those
// above it, leaf first. It says nothing of hardware.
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
