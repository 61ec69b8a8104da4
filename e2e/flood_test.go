package e2e

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/tct"
)

func TestFloodStarvesNoPeer(t *testing.T) {
	s := newSiege(t, "")
	f, stop := s.flood()
	f.serveThrough(2 * time.Second)
	stop()
	assert.Contains(t, s.bob.Output(), "closing connections to stay within a limit")
	s.bob.OK("status")
}

func TestRefusedStrangersRotateNothingAway(t *testing.T) {
	p := newPair(t, "limits: {log: 64KiB}")
	p.alice.get("http://bob/first").echo()
	stranger := p.bob.stranger()
	for range 100 {
		stranger.get("/" + strings.Repeat("x", 500)).refused(fault.AuthenticationRequired)
		stranger.get("/.well-known/parley-session")
		stranger.send(stranger.request(http.MethodPost, tct.RedeemPath, "junk"))
		stranger.post([]byte("junk"))
	}
	p.alice.get("http://bob/last").echo()
	p.bob.stop()
	p.bob.start()
	allowed := p.bob.decisions("call", "allow")
	assert.Equal(t, "/first", allowed[0].Path)
	assert.Equal(t, "/last", allowed[len(allowed)-1].Path)
	assert.NotEmpty(t, p.bob.decisions("call", "refuse"))
	assert.NotEmpty(t, p.bob.decisions("omitted", "refuse"))
}

func TestDrainWaitsForAWebSocket(t *testing.T) {
	p := newPair(t, "")
	ws, stopped := p.alice.openWebSocket("ws://bob/ws"), make(chan error, 1)
	go func() { stopped <- p.bob.daemon.Stop(t.Context()) }()
	for range 10 {
		time.Sleep(50 * time.Millisecond)
		requireEchoes(t, ws, "still here")
	}
	require.Empty(t, stopped)
	ws.Close()
	require.NoError(t, <-stopped)
	p.bob.daemon = nil
}

// BenchmarkFlood reports a real daemon's peak resident memory in a flood, through
// which its peers are served. The target is 150 MiB.
func BenchmarkFlood(b *testing.B) {
	s := newSiege(b, "")
	f, _ := s.flood()
	rounds := 0
	for b.Loop() {
		rounds += f.serveThrough(15 * time.Second)
	}
	peak := memoryOf(b, s.bob, "VmHWM")
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(f.connections.Load()), "connections")
	b.ReportMetric(float64(f.requests.Load()), "requests")
	b.ReportMetric(float64(rounds), "peer-rounds")
	b.ReportMetric(peak, "MiB")
	b.ReportMetric(peak/150, "x-target")
}
