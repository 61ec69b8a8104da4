package attest

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/crypto/cryptobyte"
	der "golang.org/x/crypto/cryptobyte/asn1"
	"golang.org/x/crypto/ocsp"
)

var oidIssuingDistributionPoint = asn1.ObjectIdentifier{2, 5, 29, 28}

// readCRL accepts the issuer's complete and current list for url, in DER or PEM.
func readCRL(data []byte, url string, issuer *x509.Certificate, now time.Time) (*status, error) {
	if bytes.HasPrefix(data, []byte("-----BEGIN")) {
		if block, _ := pem.Decode(data); block != nil {
			data = block.Bytes
		}
	}
	list, err := x509.ParseRevocationList(data)
	if err != nil {
		return nil, err
	}
	if !bytes.Equal(list.RawIssuer, issuer.RawSubject) || list.CheckSignatureFrom(issuer) != nil {
		return nil, errors.New("the CRL is not signed by the certificate's issuer")
	}
	if err := checkCurrent(list.SignatureAlgorithm, list.ThisUpdate, list.NextUpdate, now); err != nil {
		return nil, err
	}
	s := &status{revoked: map[string]bool{}, until: list.NextUpdate}
	for _, extension := range list.Extensions {
		if extension.Id.Equal(oidIssuingDistributionPoint) {
			if !s.readScope(extension.Value, url) {
				return nil, errors.New("the CRL is indirect, partial, or for another distribution point")
			}
		} else if extension.Critical { // as that of a delta CRL is
			return nil, fmt.Errorf("the CRL has the critical extension %s", extension.Id)
		}
	}
	for _, entry := range list.RevokedCertificateEntries {
		s.revoked[entry.SerialNumber.String()] = true
	}
	return s, nil
}

// readScope reads an issuingDistributionPoint. Without it, one of an issuer's
// lists could be served in place of another that names the certificate.
func (s *status) readScope(value cryptobyte.String, url string) bool {
	var scope, point cryptobyte.String
	var hasPoint bool
	if !value.ReadASN1(&scope, der.SEQUENCE) || !scope.ReadOptionalASN1(&point, &hasPoint, der.Tag(0).ContextSpecific().Constructed()) {
		return false
	}
	// DER leaves out a flag that is false.
	var flag cryptobyte.String
	return (!hasPoint || namesURL(point, url)) &&
		scope.ReadOptionalASN1(&flag, &s.onlyLeaves, der.Tag(1).ContextSpecific()) &&
		scope.ReadOptionalASN1(&flag, &s.onlyCAs, der.Tag(2).ContextSpecific()) && scope.Empty()
}

func namesURL(point cryptobyte.String, url string) bool {
	var names, name cryptobyte.String
	var tag der.Tag
	if !point.ReadASN1(&names, der.Tag(0).ContextSpecific().Constructed()) {
		return false
	}
	for names.ReadAnyASN1(&name, &tag) {
		if tag == der.Tag(6).ContextSpecific() && string(name) == url {
			return true
		}
	}
	return false
}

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
