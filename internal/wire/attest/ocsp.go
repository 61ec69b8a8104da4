package attest

import (
	"crypto/x509"
	"errors"
	"slices"
	"time"

	"golang.org/x/crypto/ocsp"
)

// ocspLife is how long an answer without a next update is used.
const ocspLife = time.Hour

func (v *Verifier) askResponder(url string, cert, issuer *x509.Certificate) (*status, error) {
	request, err := ocsp.CreateRequest(cert, issuer, nil)
	if err != nil {
		return nil, err
	}
	data, err := v.fetch(url, request)
	if err != nil {
		return nil, err
	}
	return readOCSP(data, cert, issuer, v.now())
}

// readOCSP accepts a current answer about cert, by its issuer or the issuer's responder.
func readOCSP(data []byte, cert, issuer *x509.Certificate, now time.Time) (*status, error) {
	// The issuer is not passed in, because the library would then accept any
	// certificate from that issuer as a responder, even the revoked one.
	answer, err := ocsp.ParseResponseForCert(data, cert, nil)
	if err != nil {
		return nil, err
	}
	if responder := answer.Certificate; answer.CheckSignatureFrom(issuer) != nil &&
		(responder == nil || !isResponder(responder, issuer, now) || answer.CheckSignatureFrom(responder) != nil) {
		return nil, errors.New("the answer is not signed by the certificate's issuer or its responder")
	}
	s := &status{until: answer.NextUpdate}
	if s.until.IsZero() {
		s.until = answer.ThisUpdate.Add(ocspLife)
	}
	if err := checkCurrent(answer.SignatureAlgorithm, answer.ThisUpdate, s.until, now); err != nil {
		return nil, err
	}
	if answer.Status != ocsp.Good && answer.Status != ocsp.Revoked {
		return nil, errors.New("the responder does not know the certificate")
	}
	s.revoked = map[string]bool{cert.SerialNumber.String(): answer.Status == ocsp.Revoked}
	return s, nil
}

func isResponder(cert, issuer *x509.Certificate, now time.Time) bool {
	return slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageOCSPSigning) &&
		!now.Before(cert.NotBefore) && !now.After(cert.NotAfter) && cert.CheckSignatureFrom(issuer) == nil
}
