// Package p2p carries HTTP over libp2p: directly, through a relay, or through a hole punched in two NATs.
//
// Start with [NewHost]. [Host.Listener] takes an agent's calls, and [Host.Path] makes them. [NewRelay] runs a
// relay. Both are built on the node in node.go.
package p2p

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"

	"github.com/parley-agents/parley/internal/net/mdns"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/keys"
)

// The host keys are derived with different labels, so that one home can be both an agent and a relay.
const (
	agentLabel = "parley libp2p host"
	relayLabel = "parley libp2p relay"
)

// agentListen takes any port, since a relay or a punched hole leads to it.
var agentListen = []string{"/ip4/0.0.0.0/udp/0/quic-v1", "/ip4/0.0.0.0/tcp/0"}

// Settings are the operator's choices, already checked. The fields are those of `p2p` in parley.yaml.
type Settings struct {
	Listen, Announce []string
	Relays           []p2paddr.Addr
	NeverDial        []netip.Prefix
	MDNS             bool
}

// A DeriveKey returns the same secret key whenever it is given the same label.
type DeriveKey func(label []byte) (*keys.PrivateKey, error)

// Options configure a Host or a Relay.
type Options struct {
	Settings  Settings
	DeriveKey DeriveKey
	// Peer returns the name of the trusted peer that signed a certificate, or "".
	Peer   func(*rootcert.Certificate) string
	Logger hclog.Logger
	Now    func() time.Time

	// Name is what mDNS advertises. A Relay uses neither it nor the fields below.
	Name string
	// Certificate returns our current certificate for [rootcert.Host].
	Certificate func(context.Context) (*tls.Certificate, error)
	// Report is called with an error when a part fails, and with nil when it works again.
	Report func(part string, err error)
}

// A Host makes and takes an agent's calls over libp2p. It is safe for concurrent use.
type Host struct {
	*node
	listener *listener
	close    func() error
}

// NewHost returns once it listens, and has given its relays a moment to answer.
func NewHost(opts Options) (_ *Host, err error) {
	n, err := newNode(opts, agentLabel)
	if err != nil {
		return nil, err
	}
	calls, parts := newListener(n.sessions), closers{n.stack}
	closeAll := sync.OnceValue(func() error {
		calls.Close()
		calls.linger()
		return n.shutdown(parts)
	})
	defer func() {
		if err != nil {
			err = errors.Join(err, closeAll())
		}
	}()
	n.SetStreamHandler(httpProtocol, calls.serve)
	if err := circuit.AddTransport(n, n.upgrader); err != nil {
		return nil, err
	}
	if err := n.listen(opts.Settings.Listen, agentListen); err != nil {
		return nil, err
	}
	puncher, err := newPuncher(n)
	if err != nil {
		return nil, err
	}
	parts = closers{puncher, n.stack} // the puncher closes last, because it may wait on a connection
	if opts.Settings.MDNS {
		responder, err := mdns.Listen(n.advert)
		if err != nil {
			return nil, err
		}
		parts = append(parts, responder)
	}
	reserveAtRelays(n)
	n.background.Go(func() { n.recheck(func(s *session) { punchAgain(n, puncher, s) }) })
	return &Host{n, calls, closeAll}, nil
}

// Listener returns the streams on which others call us.
func (h *Host) Listener() net.Listener { return h.listener }

// Close ends every connection.
func (h *Host) Close() error { return h.close() }
