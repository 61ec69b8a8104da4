// Package rootcert makes and checks the short-lived X.509 certificates that a root key signs for a key in
// memory. They authenticate a listener or a libp2p host without a CA. Start with [New] and [Read].
package rootcert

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
	"sync"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/p256"
	"github.com/parley-agents/parley/internal/wire/succession"
	"github.com/parley-agents/parley/keys"
)

// A Purpose is a certificate's subject. A certificate is valid only for the purpose that it names.
type Purpose string

// The purposes.
const (
	Listener Purpose = "parley listener"
	Host     Purpose = "parley libp2p host"
)

const (
	life = 24 * time.Hour
	// backdate is generous, because the AITP handshake explains a wrong clock far better than TLS does.
	backdate = 24 * time.Hour
	// successionScheme marks the alternative names that are statements of succession.
	successionScheme = "parley-succession"
)

// New makes a key and a certificate for it, which lasts a day. The statements,
// oldest first, are those by which earlier root keys led to this one.
func New(root keys.Signer, purpose Purpose, now time.Time, statements ...string) (*tls.Certificate, error) {
	aid, err := identity.NewAID(root.Public())
	if err != nil {
		return nil, err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: string(purpose)},
		NotBefore:   now.Add(-backdate),
		NotAfter:    now.Add(life),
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

// A Certificate is one whose signature by Root has been verified. It is safe for concurrent use.
type Certificate struct {
	Root  identity.AID
	cert  *x509.Certificate
	chain succession.Chain
	// succeeds caches the result of Succeeds for each earlier key.
	succeeds sync.Map
}

// Read returns nil unless a root key has signed cert for that purpose.
func Read(cert *x509.Certificate, purpose Purpose) *Certificate {
	aid, err := identity.ParseAID(cert.Issuer.CommonName)
	if err != nil || cert.Subject.CommonName != string(purpose) {
		return nil
	}
	signature := cert.Signature
	if aid.Key().Algorithm() == keys.ES256 {
		if signature, err = p256.FromDER(signature); err != nil {
			return nil
		}
	}
	if !aid.Key().Verify(cert.RawTBSCertificate, signature) {
		return nil
	}
	var chain succession.Chain
	for _, name := range cert.URIs {
		if name.Scheme == successionScheme {
			chain = append(chain, name.Opaque)
		}
	}
	return &Certificate{Root: aid, cert: cert, chain: chain}
}

// Former returns the keys that Root claims to have succeeded.
func (c *Certificate) Former() []keys.PublicKey { return c.chain.Former() }

// Succeeds reports whether Root has taken the place of pinned.
func (c *Certificate) Succeeds(pinned keys.PublicKey) bool {
	verdict, ok := c.succeeds.Load(pinned)
	if !ok {
		verdict = c.chain.Path(pinned, c.Root.Key()) != nil
		c.succeeds.Store(pinned, verdict)
	}
	return verdict.(bool)
}

// An OtherKeyError says that a server's certificate was signed by another root key than the pinned one.
type OtherKeyError struct{ AID identity.AID }

func (e *OtherKeyError) Error() string {
	return e.AID.String() + ", which is not the key pinned for it"
}

// Check fails unless c is valid now and was signed by the pinned key or, with follow, by its successor.
func (c *Certificate) Check(host string, pinned keys.PublicKey, follow bool, now time.Time) error {
	switch {
	case c.Root.Key() == pinned:
	case pinned == (keys.PublicKey{}):
		return fault.ServerUnverified.Errorf("the server at %s is %w", host, &OtherKeyError{c.Root}).
			WithRemedy("It is a parley with no certificate from a CA. Pin it with the line from its `parley id`, and call it by its name.")
	case !c.Succeeds(pinned):
		return fault.ServerUnverified.Errorf("the server at %s is %w", host, &OtherKeyError{c.Root})
	case !follow:
		return fault.ServerUnverified.Errorf("the server at %s has rotated its key to %s, and is pinned with no_follow", host, c.Root).
			WithRemedy("Confirm the new key with its operator, and run `parley peer add` again.")
	}
	return c.CheckDates(now)
}

// CheckDates fails unless c is valid now.
func (c *Certificate) CheckDates(now time.Time) error {
	if now.Before(c.cert.NotBefore) || now.After(c.cert.NotAfter) {
		return fault.ClockDisagreement.Errorf("the server's certificate was made at %s by its clock, and ours reads %s",
			c.cert.NotBefore.Add(backdate).UTC().Format(time.RFC3339), now.UTC().Format(time.RFC3339))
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
