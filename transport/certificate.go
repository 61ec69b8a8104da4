// Package transport makes connections that prove who answers them.
//
// A listener's TLS key lives in memory, and its root key vouches for it: start
// with [NewCertificate]. A caller that knows the root key needs no certificate
// authority to check that: start with [NewRoundTripper].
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
