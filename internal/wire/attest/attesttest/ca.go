// Package attesttest makes CAs, and attestations with software keys, for tests. Start with [NewCA].
package attesttest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"math/big"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// NewKey returns a P-256 key.
func NewKey() *ecdsa.PrivateKey { return must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)) }

// A CA issues certificates that are valid from an hour ago, and by default for a day.
type CA struct {
	Cert *x509.Certificate
	Key  crypto.Signer
	// Chain is this CA and those above it, without the root.
	Chain []*x509.Certificate
}

// An Edit changes a certificate before it is signed.
type Edit = func(*x509.Certificate)

func asCA(c *x509.Certificate) {
	c.IsCA, c.KeyUsage, c.NotAfter = true, x509.KeyUsageCertSign|x509.KeyUsageCRLSign, time.Now().AddDate(1, 0, 0)
}

// NewCA returns a root. All have the same name.
func NewCA(edits ...Edit) *CA {
	ca := &CA{Key: NewKey()}
	ca.Cert = ca.Issue("root", ca.Key.Public(), append([]Edit{asCA}, edits...)...)
	return ca
}

// Sub returns an intermediate.
func (ca *CA) Sub(edits ...Edit) *CA {
	sub := &CA{Key: NewKey()}
	sub.Cert = ca.Issue("intermediate", sub.Key.Public(), append([]Edit{asCA}, edits...)...)
	sub.Chain = append([]*x509.Certificate{sub.Cert}, ca.Chain...)
	return sub
}

// Issue certifies a key for signatures.
func (ca *CA) Issue(name string, key crypto.PublicKey, edits ...Edit) *x509.Certificate {
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		BasicConstraintsValid: true, KeyUsage: x509.KeyUsageDigitalSignature,
	}
	for _, edit := range edits {
		edit(template)
	}
	parent := ca.Cert
	if parent == nil {
		parent = template
	}
	return must(x509.ParseCertificate(must(x509.CreateCertificate(rand.Reader, template, parent, key, ca.Key))))
}

// Pool returns ca as the one root.
func (ca *CA) Pool() *x509.CertPool {
	pool := x509.NewCertPool()
	pool.AddCert(ca.Cert)
	return pool
}

// PEM returns ca's certificate.
func (ca *CA) PEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ca.Cert.Raw})
}

// List returns an unsigned CRL that is current for two days.
func List(revoked ...*x509.Certificate) *x509.RevocationList {
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: time.Now().Add(-time.Hour), NextUpdate: time.Now().Add(48 * time.Hour)}
	for _, cert := range revoked {
		list.RevokedCertificateEntries = append(list.RevokedCertificateEntries,
			x509.RevocationListEntry{SerialNumber: cert.SerialNumber, RevocationTime: list.ThisUpdate})
	}
	return list
}

// CRL signs a list.
func (ca *CA) CRL(list *x509.RevocationList) []byte {
	return must(x509.CreateRevocationList(rand.Reader, list, ca.Cert, ca.Key))
}
