package e2e

import (
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/localapi"
)

// findings returns the code of each check, which is empty for one that passed.
func findings(t *testing.T, d *localapi.Diagnosis, err error) map[string]fault.Code {
	require.NoError(t, err)
	codes := map[string]fault.Code{}
	for _, check := range d.Checks {
		codes[check.Name] = fault.Code(check.Code)
		assert.Equal(t, check.OK, check.Remedy == "", check.Name)
	}
	return codes
}

func (n *node) findings(t *testing.T) map[string]fault.Code {
	d, err := n.api.Doctor(t.Context())
	return findings(t, d, err)
}

func TestDoctorFindsEachFault(t *testing.T) {
	p := newPair(t, "")
	assert.Equal(t, map[string]fault.Code{
		"daemon": "", "key": "", "permissions": "", "upstream": "", "url": "", "store": "", "peer alice": "", "peers": "", "clock": "",
	}, p.bob.findings(t))

	p.bob.advance(3 * time.Minute)
	assert.Equal(t, fault.ClockDisagreement, p.bob.findings(t)["clock"])
	p.bob.advance(-3 * time.Minute)
	p.alice.stop()
	assert.Equal(t, fault.Unreachable, p.bob.findings(t)["peer alice"])

	carol := p.node("carol").serving("http://"+p.alice.Listen).configure("url: %s\ntrust_anchors: [{issuer: 'https://%s'}]", p.bob.Endpoints[0], p.alice.Listen).start()
	require.NoError(t, os.Chmod(carol.opts.Home.ConfigFile(), 0o666))
	found := carol.findings(t)
	assert.Equal(t, []fault.Code{fault.UpstreamUnreachable, fault.Unreachable, fault.StateExposed, fault.KeyResolutionFailed},
		[]fault.Code{found["upstream"], found["url"], found["permissions"], found["issuer https://"+p.alice.Listen]})

	d, err := daemon.Stopped(p.alice.configure("rutes: []").opts).Doctor(t.Context())
	assert.Equal(t, map[string]fault.Code{"daemon": fault.DaemonNotRunning, "key": "", "permissions": "", "config": fault.ConfigInvalid}, findings(t, d, err))
}

func TestDoctorListsWeakerModes(t *testing.T) {
	p := newPair(t, "routes: [{path: /, unsafe_unsigned_body: true}]")
	p.bob.put(localapi.Peer{Name: "alice", AID: p.alice.AID, Bearer: true})
	d, err := p.bob.api.Doctor(t.Context())
	require.NoError(t, err)
	var got []string
	for _, mode := range d.Weaker {
		got = append(got, mode.Setting+" for "+mode.Where)
		assert.NotEmpty(t, mode.GivesUp)
	}
	assert.Equal(t, []string{"bearer for peer alice", "unsafe_unsigned_body for route /"}, got)
}

func TestReadinessFollowsTheAgentAndNotABadReload(t *testing.T) {
	w := newWorld(t)
	gone := w.node("gone").start()
	gone.stop()
	bob := w.node("bob").configure("monitor: 127.0.0.1:0\nupstream: http://%s", gone.Listen).start()
	probe := func(path string) reply {
		return send(t, plainHTTP, newRequest(t, http.MethodGet, "http://"+bob.Monitor+path, ""))
	}
	assert.Equal(t, http.StatusOK, probe("/healthz").Status)
	assert.Equal(t, []any{503, "upstream_unreachable\n"}, []any{probe("/readyz").Status, probe("/readyz").Body})
	assert.Contains(t, probe("/metrics").Body, "\nparley_ready 0\n")
	refusal(t, bob.api.Ready(t.Context()), fault.UpstreamUnreachable)

	require.NoError(t, bob.configure("monitor: 127.0.0.1:0\nupstream: %s", newAgent(t).URL).daemon.Reload())
	require.Error(t, bob.configure("upstream: [").daemon.Reload())
	w.advance(72 * time.Hour)
	assert.Equal(t, http.StatusOK, probe("/readyz").Status)
	assert.NoError(t, bob.api.Ready(t.Context()))
	assert.Contains(t, probe("/metrics").Body, "\nparley_problems 1\n")
}

func TestMetricsCountByCodeAndNameNobody(t *testing.T) {
	p := newPair(t, "")
	p.alice.get("http://bob/secret-path").echo()
	for range 3 {
		p.bob.stranger().get("/secret-path").refused(fault.AuthenticationRequired)
	}
	text := p.bob.get("http://parley/v1/metrics").Body
	assert.Contains(t, text, `parley_decisions_total{code="authentication_required",decision="refuse",direction="in",event="call"} 3`)
	assert.Contains(t, text, `parley_call_seconds_count{direction="in"} 4`)
	assert.NotRegexp(t, "alice|secret-path", text)
}

func TestTraceContextIsPassedOnAndLogged(t *testing.T) {
	const id = "4bf92f3577b34da6a3ce929d0e0e4736"
	p := newPair(t, "")
	req := newRequest(t, http.MethodGet, "http://bob/", "")
	req.Header = http.Header{"Traceparent": {"00-" + id + "-00f067aa0ba902b7-01"}, "Tracestate": {"a=b"}}
	received := send(t, p.alice.api, req).echo().Header
	for _, n := range []*node{p.alice, p.bob} {
		assert.Equal(t, id, n.decisions("call", "allow")[0].TraceID)
	}
	assert.Subset(t, received, req.Header)
}

func TestTheLogIsFilteredAndVerified(t *testing.T) {
	alice, bob, _ := newSidecars(t)
	for _, path := range []string{"a/1", "b/2", "a/3", "a/4"} {
		alice.OK("call", "bob/"+path)
	}
	paths := func(args ...string) string {
		return strings.Join(regexp.MustCompile(`/\w/\d`).FindAllString(bob.OK(append([]string{"log"}, args...)...), -1), " ")
	}
	assert.Equal(t, "/a/3 /a/4", paths("--path", "/a", "-n", "2"))
	assert.Equal(t, "/a/1 /b/2 /a/3 /a/4", paths("--peer", "alice", "--since", "1h"))
	assert.Equal(t, "/a/1 /b/2 /a/3 /a/4", paths("--peer", "alice", "--since", "1d"))
	assert.Empty(t, paths("--since", "0d"))
	assert.Empty(t, paths("--refused")+paths("--peer", "carol")+paths("--since", "2999-01-01"))

	assert.Contains(t, bob.OK("log", "verify"), "Entries 1 to 5 are whole")
	file := bob.Home + "/decisions.jsonl"
	require.NoError(t, os.WriteFile(file, []byte(strings.Replace(string(readFile(t, file)), "/b/2", "/b/9", 1)), 0o600))
	assert.Contains(t, bob.Run("log", "verify").Stderr, "log_broken")
}
