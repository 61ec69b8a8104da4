package h3

import (
	"context"
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/transport"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const patience, tick = 15 * time.Second, 10 * time.Millisecond

const maxStrangers = 32

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A site answers /hold with a header and no end, and echoes all else.
type site struct {
	*Server
	t        *testing.T
	settings *http.Server
	endpoint origin.Origin
	trust    transport.Trust
}

func newSite(t *testing.T, headerTimeout time.Duration) *site {
	root := must(keys.Generate(keys.Ed25519))
	s := &site{t: t, trust: transport.Trust{Key: root.Public()}, settings: &http.Server{
		TLSConfig:      &tls.Config{Certificates: []tls.Certificate{*must(transport.NewCertificate(root, time.Now()))}},
		MaxHeaderBytes: 4 << 10, ReadHeaderTimeout: headerTimeout, IdleTimeout: time.Minute, ErrorLog: log.Default(),
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if connlimit.Authenticated(r.Context()); r.URL.Path == "/hold" {
				_ = http.NewResponseController(w).Flush()
				<-r.Context().Done()
			}
			_, _ = io.Copy(w, r.Body)
		}),
	}}
	s.listen("127.0.0.1:0")
	return s
}

func (s *site) listen(address string) {
	socket := must(net.ListenPacket("udp", address))
	server := must(NewServer(socket, s.settings, connlimit.NewTracker(maxStrangers, func(_, _ string) {}), [32]byte{1}))
	s.Server, s.endpoint = server, must(origin.New("https", socket.LocalAddr().String()))
	go server.Serve() //nolint:errcheck // it ends with the test
	s.t.Cleanup(func() { server.Shutdown(s.t.Context()) })
}

func (s *site) client() *Client {
	c := NewClient(s.endpoint, s.trust)
	s.t.Cleanup(c.CloseIdleConnections)
	must(c.Connect(s.t.Context()))
	return c
}

func (s *site) request(path, body string) *http.Request {
	return must(http.NewRequestWithContext(s.t.Context(), http.MethodPost, s.endpoint.String()+path, strings.NewReader(body)))
}

func (s *site) echoes(c *Client) {
	s.t.Helper()
	resp, err := c.RoundTrip(s.request("/", "hello"))
	require.NoError(s.t, err)
	defer resp.Body.Close()
	require.Equal(s.t, "hello", string(must(io.ReadAll(resp.Body))))
}

func (s *site) stranger() *quic.Conn {
	secure := s.trust.TLSConfig("127.0.0.1")
	secure.NextProtos = []string{http3.NextProtoH3}
	socket := must(net.ListenPacket("udp", "127.0.0.1:0"))
	conn := must(quic.Dial(s.t.Context(), socket, s.socket.LocalAddr(), secure, &quic.Config{KeepAlivePeriod: keepAlive}))
	s.t.Cleanup(func() {
		_ = conn.CloseWithError(0, "")
		socket.Close()
	})
	return conn
}

func requireClosed(t *testing.T, conn *quic.Conn, reason string) {
	t.Helper()
	require.Eventually(t, func() bool { return conn.Context().Err() != nil }, patience, tick)
	require.ErrorContains(t, context.Cause(conn.Context()), reason)
}

func TestStalledStreamsHitALimit(t *testing.T) {
	s := newSite(t, 2*time.Second)
	peer := s.client()
	s.echoes(peer)
	stranger := s.stranger()
	for range MaxStreams {
		must(must(stranger.OpenStream()).Write([]byte{1, 60})) // the start of a header
	}
	_, err := stranger.OpenStream()
	require.ErrorContains(t, err, "too many open streams")
	s.echoes(peer)
	requireClosed(t, stranger, "limit: no complete request header in time")
	s.echoes(peer)
}

func TestAFloodDisplacesOnlyItself(t *testing.T) {
	s := newSite(t, time.Minute)
	peer := s.client()
	s.echoes(peer)
	first := s.stranger()
	for range maxStrangers + 4 {
		s.stranger()
	}
	requireClosed(t, first, "limit: 32 connections without an authenticated call")
	s.echoes(peer)
	s.echoes(s.client())
	assert.Eventually(t, func() bool { return s.handshakes.Load() == 0 }, patience, tick)
}

func TestUnfinishedHeadersCountAsMemory(t *testing.T) {
	s := newSite(t, time.Minute)
	light, heavy := s.stranger(), s.stranger()
	for range MaxStreams {
		if stream, err := heavy.OpenStream(); err == nil {
			_, _ = stream.Write(append([]byte{1, 0x4f, 0xff}, make([]byte, 4000)...)) // of 4,095
		}
	}
	requireClosed(t, heavy, "limit: 1 MiB for connections without an authenticated call")
	require.NoError(t, light.Context().Err())
}

func TestTheHeaderLimitHolds(t *testing.T) {
	s := newSite(t, time.Minute)
	req := s.request("/", "")
	req.Header.Set("Large", strings.Repeat("x", 5<<10))
	resp := must(s.client().RoundTrip(req))
	defer resp.Body.Close()
	assert.Equal(t, http.StatusRequestHeaderFieldsTooLarge, resp.StatusCode)
}

func TestAFullConnectionMakesWayForAnother(t *testing.T) {
	s := newSite(t, time.Minute)
	c := s.client()
	for range MaxStreams - spareStreams {
		defer must(c.RoundTrip(s.request("/hold", ""))).Body.Close() //nolint:bodyclose // deferred
	}
	_, err := c.RoundTrip(s.request("/", "")) //nolint:bodyclose // there is none
	require.ErrorIs(t, err, fault.Unreachable)
	must(c.Connect(t.Context()))
	s.echoes(c)
}

func TestAProofKeepsTheConnection(t *testing.T) {
	s := newSite(t, time.Minute)
	c := s.client()
	conn := c.current.Load()
	for range 3 * MaxStreams {
		must(c.Connect(t.Context()))
		s.echoes(c)
	}
	require.Same(t, conn, c.current.Load())

	conn.idle.Reset(0)
	require.Eventually(t, func() bool {
		socket, err := net.ListenPacket("udp", conn.quic.LocalAddr().String())
		return err == nil && socket.Close() == nil
	}, patience, tick, "an idle client gives up its socket")
}

func TestACrashIsToldByAReset(t *testing.T) {
	s := newSite(t, time.Minute)
	c := s.client()
	s.echoes(c)
	old := c.current.Load().quic
	s.socket.Close()
	s.listen(s.endpoint.Address())
	must(c.Connect(t.Context()))
	s.echoes(c)
	_, reset := context.Cause(old.Context()).(*quic.StatelessResetError) //nolint:errorlint // it is not wrapped
	assert.True(t, reset, context.Cause(old.Context()))
}

func TestOnlyAParleyIsUsed(t *testing.T) {
	s := newSite(t, time.Minute)
	socket := must(net.ListenPacket("udp", "127.0.0.1:0"))
	defer socket.Close()
	other := &http3.Server{TLSConfig: s.settings.TLSConfig}
	defer other.Close()
	go other.Serve(socket) //nolint:errcheck // it ends with the test
	_, err := NewClient(must(origin.New("https", socket.LocalAddr().String())), s.trust).Connect(t.Context())
	require.ErrorIs(t, err, fault.Unreachable)
	assert.ErrorContains(t, err, "not a parley")
}

func TestAShortBodyIsAnError(t *testing.T) {
	_, err := io.ReadAll(&exactBody{io.NopCloser(strings.NewReader("abc")), 4})
	assert.ErrorIs(t, err, io.ErrUnexpectedEOF)
}
