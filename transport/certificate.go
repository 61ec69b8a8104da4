// Package transport makes TLS connections on which the server is authenticated by its root key.
//
// A server starts with [NewCertificate], in which its root key certifies a TLS
// key that lives in memory. A client starts with [NewRoundTripper]. If it
// knows the root key, it needs no certificate authority.
package transport

import (
	"crypto/tls"
	"time"

	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/keys"
)

// NewCertificate makes a TLS key and a certificate for it, signed by root. The
// issuer's name is root's AID. It lasts a day; see Leaf.NotAfter.
func NewCertificate(root keys.Signer, now time.Time) (*tls.Certificate, error) {
	return rootcert.New(root, rootcert.Listener, now)
}
