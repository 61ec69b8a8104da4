package tpmca

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/hex"
	"slices"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore/tpm"
	"github.com/parley-agents/parley/internal/state/statefile"
)

var (
	oidSubjectAltName = asn1.ObjectIdentifier{2, 5, 29, 17}
	oidEKCertificate  = asn1.ObjectIdentifier{2, 23, 133, 8, 1}
	oidAKCertificate  = asn1.ObjectIdentifier{2, 23, 133, 8, 3}
)

// Terms are the operator's part in a certification.
type Terms struct {
	// Name becomes the certificate's subject, which peers see.
	Name string
	// Makers are the roots and intermediates of the TPM makers that are trusted.
	Makers []*x509.Certificate
	Life   time.Duration
}

// Certify answers a request whose endorsement key (EK) a trusted maker has certified. The new certificate is
// encrypted to that EK, so whoever can show it has proved that one TPM holds both keys.
func (d Dir) Certify(request *tpm.Request, terms Terms, now time.Time) (reply *tpm.Reply, issued Issued, err error) {
	ek, ak, err := request.Check()
	if err != nil {
		return nil, issued, err
	}
	if err := checkEK(*ek, terms.Makers, now); err != nil {
		return nil, issued, err
	}
	err = d.locked(func(s *state) error {
		template := &x509.Certificate{
			Subject: pkix.Name{CommonName: terms.Name}, NotBefore: now.Add(-backdate), NotAfter: now.Add(terms.Life),
			BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature, UnknownExtKeyUsage: []asn1.ObjectIdentifier{oidAKCertificate},
		}
		if template.NotAfter.After(s.root.NotAfter) {
			return fault.Usage.Errorf("the certificate would outlive the CA, which expires at %s", s.root.NotAfter.Format(time.RFC3339)).
				WithRemedy("Give a shorter --valid, or make a new CA.")
		}
		if s.CRLURL != "" {
			template.CRLDistributionPoints = []string{s.CRLURL}
		}
		der, err := x509.CreateCertificate(rand.Reader, template, s.root, ak.Crypto(), s.key)
		if err != nil {
			return err
		}
		certificate, err := x509.ParseCertificate(der)
		if err != nil {
			return err
		}
		if reply, err = request.Answer(der); err != nil {
			return err
		}
		digest := sha256.Sum256(ek.RawSubjectPublicKeyInfo)
		issued = Issued{Serial: certificate.SerialNumber.Text(16), Name: terms.Name, EK: hex.EncodeToString(digest[:]), ExpiresAt: certificate.NotAfter}
		s.Issued = append(s.Issued, issued)
		return statefile.WriteJSON(d.stateFile(), s, statefile.Write)
	})
	if err != nil {
		return nil, Issued{}, err
	}
	return reply, issued, nil
}

func checkEK(ek x509.Certificate, makers []*x509.Certificate, now time.Time) error {
	// A maker's CA may also certify keys that are in no TPM.
	usages := len(ek.ExtKeyUsage) + len(ek.UnknownExtKeyUsage)
	if ek.IsCA || ek.KeyUsage&(x509.KeyUsageKeyEncipherment|x509.KeyUsageKeyAgreement) == 0 ||
		usages > 0 && !slices.ContainsFunc(ek.UnknownExtKeyUsage, oidEKCertificate.Equal) {
		return fault.EKUntrusted.Errorf("the certificate is not that of an endorsement key").WithRemedy("%s", fault.EnrolmentInvalid.Remedy())
	}
	// The TPM's model is in a critical subjectAltName of a form that Go does not read.
	ek.UnhandledCriticalExtensions = slices.DeleteFunc(slices.Clone(ek.UnhandledCriticalExtensions), oidSubjectAltName.Equal)
	options := x509.VerifyOptions{
		Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool(), CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	}
	for _, maker := range makers {
		if bytes.Equal(maker.RawSubject, maker.RawIssuer) && maker.IsCA {
			options.Roots.AddCert(maker)
		} else {
			options.Intermediates.AddCert(maker)
		}
	}
	if _, err := ek.Verify(options); err != nil {
		return fault.EKUntrusted.Errorf("the EK certificate, issued by %.200q: %w", ek.Issuer, err)
	}
	return nil
}
