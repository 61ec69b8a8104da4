package attest

import (
	"context"
	"crypto/x509"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"
	"time"
)

var (
	oidSubjectAltName = asn1.ObjectIdentifier{2, 5, 29, 17}
	// oidAttestationKey is tcg-kp-AIKCertificate.
	oidAttestationKey = asn1.ObjectIdentifier{2, 23, 133, 8, 3}
)

// validate returns the valid paths from a chain's leaf to a root of its format.
func validate(format Format, chain []*x509.Certificate, roots *x509.CertPool, now time.Time) ([][]*x509.Certificate, error) {
	leaf := chain[0]
	if err := checkLeaf(format, leaf); err != nil {
		return nil, err
	}
	if format == TPM2 {
		// The extension names the TPM's maker and model, in a form that crypto/x509 does not read.
		leaf.UnhandledCriticalExtensions = slices.DeleteFunc(leaf.UnhandledCriticalExtensions, oidSubjectAltName.Equal)
	}
	paths, err := pathsOf(format, chain, roots, now)
	if err != nil {
		return nil, err
	}
	paths = slices.DeleteFunc(paths, func(path []*x509.Certificate) bool {
		return len(path) < 2 || slices.ContainsFunc(path[1:], func(ca *x509.Certificate) bool { return !mayCertify(format, ca) })
	})
	if len(paths) == 0 {
		return nil, errors.New("the leaf was not issued by a CA for attestation keys")
	}
	return paths, nil
}

func pathsOf(format Format, chain []*x509.Certificate, roots *x509.CertPool, now time.Time) ([][]*x509.Certificate, error) {
	if roots == nil { // which x509 would read as the system's
		return nil, fmt.Errorf("no root is configured for %s", format)
	}
	intermediates := x509.NewCertPool()
	for _, cert := range chain[1:] {
		intermediates.AddCert(cert)
	}
	return chain[0].Verify(x509.VerifyOptions{
		Roots: roots, Intermediates: intermediates, CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	})
}

func checkSigns(leaf *x509.Certificate) error {
	switch {
	case leaf.IsCA || leaf.KeyUsage&x509.KeyUsageCertSign != 0:
		return errors.New("the leaf is a CA")
	case leaf.KeyUsage != 0 && leaf.KeyUsage&x509.KeyUsageDigitalSignature == 0:
		return errors.New("the leaf's key usage does not allow signatures")
	}
	return nil
}

// checkLeaf refuses a certificate that the root issued for another purpose,
// because its key could sign a statement about any key at all.
func checkLeaf(format Format, leaf *x509.Certificate) error {
	switch err := checkSigns(leaf); {
	case err != nil:
		return err
	case format == TPM2 && !forAttestationKey(leaf):
		return fmt.Errorf("the leaf lacks %s, the extended key usage of a TPM's attestation key", oidAttestationKey)
	case len(leaf.ExtKeyUsage) > 0:
		return errors.New("the leaf has the extended key usage of another purpose, such as TLS")
	}
	return nil
}

// mayCertify reports whether a CA's extended key usage, if it has any, allows attestation.
// Only TPMs have a standard value for that. The other makers use their own or none.
func mayCertify(format Format, ca *x509.Certificate) bool {
	switch {
	case len(ca.ExtKeyUsage)+len(ca.UnknownExtKeyUsage) == 0 || slices.Contains(ca.ExtKeyUsage, x509.ExtKeyUsageAny):
		return true
	case format == TPM2:
		return forAttestationKey(ca)
	}
	return len(ca.UnknownExtKeyUsage) > 0
}

func forAttestationKey(cert *x509.Certificate) bool {
	return slices.ContainsFunc(cert.UnknownExtKeyUsage, oidAttestationKey.Equal)
}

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
