// Package transport makes TLS connections on which the server is authenticated by its root key.
//
// A server starts with [NewCertificate], in which its root key certifies a TLS
// key that lives in memory. A client starts with [NewRoundTripper]. If it
// knows the root key, it needs no certificate authority.
package transport

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/keys"
)

// NewCertificate makes a TLS key and a certificate for it, signed by root. The
// issuer's name is root's AID. It lasts a day; see Leaf.NotAfter.
func NewCertificate(root keys.Signer, now time.Time) (*tls.Certificate, error) {
	return rootcert.New(root, rootcert.Listener, now)
}

const (
	connectTimeout = 10 * time.Second
	// idleTimeout is below the listener's, so that the client closes first and
	// never sends into a connection that the server is closing.
	idleTimeout       = 60 * time.Second
	idleConnections   = 128
	maxResponseHeader = 64 << 10
)

// Trust says which servers a round tripper will talk to. There is no setting
// that accepts an unauthenticated server.
type Trust struct {
	// Key is the root key that may sign the server's certificate. It may be zero.
	Key keys.PublicKey
	// FollowRotation also accepts a key that Key has named as its successor.
	FollowRotation bool
	// Roots may certify the server's host name instead; nil means the system's.
	Roots *x509.CertPool
	// Now is the clock; nil means the system's.
	Now func() time.Time
}

// NewRoundTripper returns an HTTP/1.1 transport that authenticates https
// servers as trust says. It uses no proxy and leaves bodies as they are. It
// also dials plain http, so the caller must decide where that is allowed.
//
// An error from before the request was sent has an ErrorCode method, which
// returns "unreachable", "server_unverified" or "clock_disagreement".
func NewRoundTripper(trust Trust) *http.Transport {
	return &http.Transport{
		DialContext:            dial,
		DialTLSContext:         trust.dialTLS,
		DisableCompression:     true,
		MaxIdleConns:           4 * idleConnections,
		MaxIdleConnsPerHost:    idleConnections,
		IdleConnTimeout:        idleTimeout,
		MaxResponseHeaderBytes: maxResponseHeader,
	}
}

func dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: connectTimeout}).DialContext(ctx, network, address)
	if err != nil {
		return nil, fault.Unreachable.Errorf("%w", err)
	}
	return conn, nil
}

func (t Trust) dialTLS(ctx context.Context, network, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	raw, err := dial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	host, _, _ := net.SplitHostPort(address)
	config := t.TLSConfig(host)
	config.NextProtos = []string{"http/1.1"}
	conn := tls.Client(raw, config)
	if err := conn.HandshakeContext(ctx); err != nil {
		raw.Close()
		if _, coded := errors.AsType[*fault.Error](err); coded {
			return nil, err
		}
		if _, plain := errors.AsType[tls.RecordHeaderError](err); plain {
			return nil, fault.Unreachable.Errorf("%s does not speak TLS", address).
				WithRemedy("Check the port: it should be parley's own, not that of the agent behind it. For plain HTTP on loopback, write http://.")
		}
		return nil, fault.Unreachable.Errorf("TLS with %s: %w", address, err)
	}
	return conn, nil
}

// TLSConfig returns a new client configuration that authenticates the server at
// host, for connections that [NewRoundTripper] does not make, such as QUIC's.
func (t Trust) TLSConfig(host string) *tls.Config {
	if t.Now == nil {
		t.Now = time.Now
	}
	return &tls.Config{
		ServerName:         host,
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection takes its place
		VerifyConnection:   func(s tls.ConnectionState) error { return t.verify(host, s.PeerCertificates) },
	}
}

func (t Trust) verify(host string, chain []*x509.Certificate) error {
	leaf := chain[0] // crypto/tls has refused an empty chain
	if v := rootcert.Read(leaf, rootcert.Listener); v != nil {
		return v.Check(host, t.Key, t.FollowRotation, t.Now())
	}
	options := x509.VerifyOptions{DNSName: host, Roots: t.Roots, Intermediates: x509.NewCertPool(), CurrentTime: t.Now()}
	for _, cert := range chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	if _, err := leaf.Verify(options); err != nil {
		return fault.ServerUnverified.Errorf("the server at %s: %w", host, err)
	}
	return nil
}
