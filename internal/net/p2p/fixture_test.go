package p2p

import (
	"context"
	"crypto/tls"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/internal/wire/rootcert"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/transport"
)

const (
	overQUIC = "/ip4/127.0.0.1/udp/0/quic-v1"
	overTCP  = "/ip4/127.0.0.1/tcp/0"
	patience = 20 * time.Second
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func eventually(t *testing.T, what string, happened func() bool) {
	t.Helper()
	require.Eventually(t, happened, patience, 10*time.Millisecond, what)
}

func overBoth(t *testing.T, test func(t *testing.T, socket string)) {
	for name, socket := range map[string]string{"quic": overQUIC, "tcp": overTCP} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, socket)
		})
	}
}

// A member is an identity, and its host once that is started.
type member struct {
	*Host
	t       *testing.T
	id      *keystore.Identity
	opts    Options
	pins    sync.Map
	cert    atomic.Pointer[tls.Certificate]
	calls   atomic.Int64
	open    atomic.Int64
	problem atomic.Value

	logMu sync.Mutex
	log   strings.Builder
}

func newIdentity(t testing.TB) *keystore.Identity {
	root, err := keys.Generate(keys.Ed25519)
	require.NoError(t, err)
	aid, err := identity.NewAID(root.Public())
	require.NoError(t, err)
	return &keystore.Identity{Name: "someone", AID: aid, Root: root, Companion: root}
}

func newMember(t *testing.T, socket string, relays ...p2paddr.Addr) *member {
	m := &member{t: t, id: newIdentity(t)}
	m.opts = Options{
		Settings: Settings{Listen: []string{socket}, Relays: relays}, Name: m.id.Name, DeriveKey: m.id.Derive, Now: time.Now,
		Logger:      hclog.New(&hclog.LoggerOptions{Output: &m.log, Mutex: &m.logMu}),
		Certificate: func(context.Context) (*tls.Certificate, error) { return m.cert.Load(), nil },
		Peer: func(v *rootcert.Certificate) string {
			if _, pinned := m.pins.Load(v.Root); pinned {
				return v.Root.String()
			}
			return ""
		},
		Report: func(_ string, err error) {
			if m.problem.Store(""); err != nil {
				m.problem.Store(err.Error())
			}
		},
	}
	return m.certify(rootcert.Host, time.Now())
}

func (m *member) certify(purpose rootcert.Purpose, at time.Time) *member {
	cert, err := rootcert.New(m.id.Root, purpose, at)
	require.NoError(m.t, err)
	m.cert.Store(cert)
	return m
}

func (m *member) pin(others ...*member) *member {
	for _, other := range others {
		m.pins.Store(other.id.AID, nil)
	}
	return m
}

// start serves the caller's address at /, and as many bytes as ?n asks for.
func (m *member) start() *member {
	var err error
	m.Host, err = NewHost(m.opts)
	require.NoError(m.t, err)
	server := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m.calls.Add(1)
		m.open.Add(1)
		defer m.open.Add(-1)
		if n, err := strconv.ParseInt(r.FormValue("n"), 10, 64); err == nil {
			_, _ = io.CopyN(w, zeros{}, n)
		} else {
			_, _ = io.WriteString(w, r.RemoteAddr)
		}
	})}
	go func() { _ = server.Serve(m.Listener()) }()
	m.t.Cleanup(func() {
		server.Close()
		m.Close()
	})
	return m
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

func (m *member) startRelay() *Relay {
	m.opts.Certificate = nil
	relay, err := NewRelay(m.opts)
	require.NoError(m.t, err)
	m.t.Cleanup(func() { relay.Close() })
	return relay
}

func (m *member) awaitReservation() *member {
	eventually(m.t, "a reservation", func() bool { return m.problem.Load() == "" })
	return m
}

func (m *member) logged(l connlimit.Limit) func() bool {
	return func() bool {
		m.logMu.Lock()
		defer m.logMu.Unlock()
		return strings.Contains(m.log.String(), l.String()+`"`)
	}
}

// pathTo uses the last of another's addresses, which is the relayed one if there is one.
func (m *member) pathTo(other *member) *Path {
	addrs := other.Addresses()
	return m.Path(addrs[len(addrs)-1:], transport.Trust{Key: other.id.AID.Key()})
}

// connectTo returns a connection on which no hello has been said.
func (m *member) connectTo(other *member) *session {
	require.NoError(m.t, m.dialer.addAddress(m.t.Context(), other.Addresses()[0]))
	c, err := m.swarm.DialPeer(m.t.Context(), other.ID())
	require.NoError(m.t, err)
	return m.sessions.get(c)
}

func (m *member) openStreams() (n int) {
	for _, c := range m.swarm.Conns() {
		n += c.Stat().NumStreams
	}
	return n
}

func get(p *Path, target string) (string, error) {
	resp, err := (&http.Client{Transport: p, Timeout: patience}).Get(p.Origin().String() + target)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return string(body), err
}

func mustGet(t *testing.T, p *Path, target string) string {
	t.Helper()
	body, err := get(p, target)
	require.NoError(t, err)
	return body
}
