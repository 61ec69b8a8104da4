// Package transport makes connections that prove who answers them.
//
// A listener's TLS key lives in memory, and its root key vouches for it: start
// with [NewCertificate]. A caller that knows the root key needs no certificate
// authority to check that: start with [NewRoundTripper].
package transport

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"io"
	"net/url"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/p256"
	"github.com/parley-agents/parley/internal/succession"
	"github.com/parley-agents/parley/keys"
)

const (
	certificateLife = 24 * time.Hour
	// backdate is generous, since the handshake that follows has a far better
	// message for a wrong clock than TLS has.
	backdate = 24 * time.Hour
	// purpose is the subject of every such certificate. A root key's signature
	// on a certificate for anything else vouches for no listener.
	purpose = "parley listener"
	// successionScheme marks the alternative names that are statements of succession.
	successionScheme = "parley-succession"
)

// NewCertificate makes a TLS key and a certificate for it, signed by root. The
// issuer's name is root's AID. It lasts a day; see Leaf.NotAfter. The statements,
// oldest first, are those by which earlier root keys led to this one.
func NewCertificate(root keys.Signer, now time.Time, statements ...string) (*tls.Certificate, error) {
	aid, err := identity.NewAID(root.Public())
	if err != nil {
		return nil, err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: purpose},
		NotBefore:   now.Add(-backdate),
		NotAfter:    now.Add(certificateLife),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}
	for _, statement := range statements {
		template.URIs = append(template.URIs, &url.URL{Scheme: successionScheme, Opaque: statement})
	}
	issuer := &x509.Certificate{Subject: pkix.Name{CommonName: aid.String()}}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer, key.Public(), certificateSigner{root})
	if err != nil {
		return nil, err
	}
	leaf, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, nil
}

// voucher returns the root key that vouches for cert, if any does.
func voucher(cert *x509.Certificate) (aid identity.AID, ok bool) {
	aid, err := identity.ParseAID(cert.Issuer.CommonName)
	if err != nil || cert.Subject.CommonName != purpose {
		return identity.AID{}, false
	}
	signature := cert.Signature
	if aid.Key().Algorithm() == keys.ES256 {
		if signature, err = p256.FromDER(signature); err != nil {
			return identity.AID{}, false
		}
	}
	return aid, aid.Key().Verify(cert.RawTBSCertificate, signature)
}

// succeeds reports whether cert shows that its voucher has taken the place of pinned.
func succeeds(cert *x509.Certificate, voucher, pinned keys.PublicKey) bool {
	var chain succession.Chain
	for _, name := range cert.URIs {
		if name.Scheme == successionScheme {
			chain = append(chain, name.Opaque)
		}
	}
	return chain.Path(pinned, voucher) != nil
}

func checkDates(cert *x509.Certificate, now time.Time) error {
	if now.Before(cert.NotBefore) || now.After(cert.NotAfter) {
		return fault.ClockDisagreement.Errorf("the server's certificate was made at %s by its clock, and ours reads %s",
			cert.NotBefore.Add(backdate).UTC().Format(time.RFC3339), now.UTC().Format(time.RFC3339))
	}
	return nil
}

// certificateSigner lets crypto/x509 use a [keys.Signer], which takes whole messages.
type certificateSigner struct{ root keys.Signer }

func (s certificateSigner) Public() crypto.PublicKey { return s.root.Public().Crypto() }

func (certificateSigner) Sign(io.Reader, []byte, crypto.SignerOpts) ([]byte, error) {
	return nil, errors.New("a root key signs no bare digest")
}

func (s certificateSigner) SignMessage(_ io.Reader, message []byte, _ crypto.SignerOpts) ([]byte, error) {
	signature, err := s.root.Sign(message)
	if err != nil || s.root.Public().Algorithm() != keys.ES256 {
		return signature, err
	}
	return p256.ToDER(signature)
}
