package e2e

import (
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/localapi"
)

func TestSignatureMustCoverTheCall(t *testing.T) {
	p := newPair(t, "")
	carol := p.bob.guest("carol", "call")
	for _, left := range []string{"@method", "@request-target", "content-digest", "x-aitp-tct", "parley-receiver", "signature-key"} {
		r := carol.send(carol.signed(http.MethodPost, "/pay?to=carol", "5", func(_ *request, p *httpsig.Params) {
			p.Components = slices.DeleteFunc(p.Components, func(c string) bool { return c == left })
		}))
		r.refused(fault.InvalidInput, left)
		assert.Contains(t, r.Header.Get("Signature-Error"), "invalid_input")
	}
	carol.send(carol.signed(http.MethodGet, "/pay?to=carol", "", func(_ *request, p *httpsig.Params) {
		p.Components[slices.Index(p.Components, "@request-target")] = "@path"
	})).refused(fault.InvalidInput, "the query")
	carol.send(carol.signed(http.MethodGet, "/", "", func(r *request, p *httpsig.Params) {
		r.header.Set("Date", "today")
		p.Components = []string{"date"}
	})).refused(fault.InvalidInput)
	p.unharmed()
}

func TestSignersClock(t *testing.T) {
	p := newPair(t, "clock_skew: 30s")
	carol := p.bob.guest("carol", "call")
	call := func(off time.Duration) reply {
		return carol.send(carol.signed(http.MethodGet, "/", "", createdIn(off)))
	}
	call(45 * time.Second).refused(fault.ClockSkew)
	call(-45 * time.Second).refused(fault.SignatureExpired)
	p.alice.advance(10 * time.Second)
	p.unharmed()
	call(time.Second).echo()
	call(-10 * time.Second).echo()
	p.advance(time.Hour)
	call(0).refused(fault.TCTExpired)
}

func TestSignatureBesideAnother(t *testing.T) {
	p := newPair(t, "")
	carol := p.bob.guest("carol", "call")
	req := carol.signed(http.MethodGet, "/", "", func(_ *request, p *httpsig.Params) { p.Label, p.KeyID = "mine", carol.key.Public().Thumbprint() })
	req.header["Signature-Input"] = slices.Insert(req.header["Signature-Input"], 0, `sig=("@method");keyid="cdn";created=1`)
	req.header["Signature"] = slices.Insert(req.header["Signature"], 0, "sig=:AAAA:")
	assert.Equal(t, "carol", carol.send(req).echo().Header.Get("Parley-Peer"))
}

func TestBehindALoadBalancer(t *testing.T) {
	w := newWorld(t)
	bob := w.node("bob").serving(newAgent(t).URL).configure("tls: off\nurl: https://bob.invalid\n%s", openRoutes).start()
	signer := bob.stranger()
	signer.listener.Scheme = "http"
	received := signer.get("/public").echo().Header
	assert.Equal(t, "software", received.Get("Parley-Tier"))
	assert.Equal(t, "bob.invalid", received.Get("X-Forwarded-Host"))

	signer.public.Authority = "other.invalid"
	req := signer.signed(http.MethodGet, "/public", "")
	req.header.Set("X-Forwarded-Host", "other.invalid")
	req.header.Set("Forwarded", "host=other.invalid")
	signer.send(req).refused(fault.SignatureInvalid)
}

func TestEachHopIsSignedAnew(t *testing.T) {
	alice, first, second := newWorld(t).node("alice").start(), newAgent(t), newAgent(t)
	direct := alice.get(first.URL + "/").echo().Header
	assert.NotEqual(t, direct["Signature"], alice.get(first.URL + "/").echo().Header["Signature"])

	// The client copies the fields of its first request to the second.
	req := newRequest(t, http.MethodGet, alice.get(first.URL+"/redirect?to="+second.URL+"/").Header.Get("Location"), "")
	req.Header = direct
	echo := send(t, alice.api, req).echo()
	require.Len(t, echo.Header["Signature"], 1)
	assert.NotContains(t, echo.Header.Get("Signature"), direct.Get("Signature"))
	assert.EqualValues(t, 1, second.calls.Load())
}

func TestSignAndVerify(t *testing.T) {
	w := newWorld(t)
	alice, bob := w.node("alice").start(), w.node("bob").configure("url: https://bob.invalid\n%s", openRoutes).start()
	sign := func(url string) localapi.Request {
		req := localapi.Request{Method: http.MethodPost, URL: url, Headers: http.Header{"Content-Type": {"text/plain"}}, Body: []byte("hoot")}
		added, err := alice.api.Sign(t.Context(), req)
		require.NoError(t, err)
		for name, value := range added.Headers {
			req.Headers.Set(name, value)
		}
		return req
	}
	verify := func(req localapi.Request) error { _, err := bob.api.Verify(t.Context(), req); return err }

	req := sign("https://Bob.Invalid:443/public/a%20b?q=x+y%25")
	req.URL = "/public/a%20b?q=x%20y%25"
	refusal(t, verify(req), fault.SignatureInvalid)
	req.URL, req.Body = "/public/a%20b?q=x+y%25", []byte("toot")
	refusal(t, verify(req), fault.DigestMismatch)
	req.Body = []byte("hoot")
	verified, err := bob.api.Verify(t.Context(), req)
	require.NoError(t, err)
	assert.Equal(t, "software", verified.Headers["Parley-Tier"])
	assert.True(t, strings.HasSuffix(verified.Headers["Parley-Caller"], ":"+alice.JKT))
	refusal(t, verify(req), fault.ReplayDetected)
	refusal(t, verify(sign("https://other.invalid/public")), fault.SignatureInvalid)
	refusal(t, verify(sign("https://bob.invalid/private")), fault.AuthenticationRequired)

	for url, code := range map[string]fault.Code{
		"http://bob/": fault.RequestInvalid, "http://bob.invalid/": fault.PlainHTTPRefused, "bytes to sign": fault.RequestInvalid,
	} {
		_, err := alice.api.Sign(t.Context(), localapi.Request{Method: http.MethodGet, URL: url})
		refusal(t, err, code)
	}
}

func TestVerifySharesTheListenersMemory(t *testing.T) {
	p := newPair(t, "")
	carol := p.bob.guest("carol", "call")
	req := carol.signed(http.MethodGet, "/", "")
	verified, err := p.bob.api.Verify(t.Context(), localapi.Request{Method: req.method, URL: req.target, Headers: req.header})
	require.NoError(t, err)
	assert.Equal(t, "carol", verified.Headers["Parley-Peer"])
	carol.send(req).refused(fault.ReplayDetected)
	p.unharmed()
}

func TestOneOfManyCopiesPasses(t *testing.T) {
	p := newPair(t, "")
	carol := p.bob.guest("carol", "call")
	req := carol.signed(http.MethodPost, "/pay", "5")
	statuses := atOnce(t, 20, carol.wire, func() *http.Request { return carol.build(req) })
	assert.Equal(t, map[int]int{http.StatusOK: 1, http.StatusUnauthorized: 19}, statuses)
	assert.EqualValues(t, 1, p.agent.calls.Load())
}

func TestNoStoreNoCall(t *testing.T) {
	p := newPair(t, "")
	carol, dir := p.bob.guest("carol", "call"), p.bob.opts.Home.Path("replay")
	require.NoError(t, os.Rename(dir, dir+".away"))
	r := carol.get("/")
	require.NoError(t, os.Rename(dir+".away", dir))
	r.refused(fault.StoreUnavailable)
	assert.Equal(t, http.StatusServiceUnavailable, r.Status)
	p.unharmed()
}

func TestReplayAfterKill(t *testing.T) {
	t.Parallel()
	alice, bob, agent := newSidecars(t)
	carol := newCaller(t, bob.Status, time.Now)
	bob.OK("peer", "add", "carol", carol.aid.String(), "--allow", "call")
	carol.shakeHands()
	_, hello := carol.hello()
	carol.envelope(carol.post(hello))
	req := carol.signed(http.MethodPost, "/pay", "5")
	carol.send(req).echo()

	bob.Kill()
	bob.Start("--upstream", agent.URL)
	carol.wire.CloseIdleConnections()
	carol.send(req).refused(fault.ReplayDetected)
	carol.post(hello).failed(fault.ReplayDetected)
	assert.EqualValues(t, 1, agent.calls.Load())
	if runtime.GOOS == "linux" || runtime.GOOS == "darwin" { // elsewhere a crash counts as a power loss
		alice.Echo("bob/")
	}
}

func TestRaisedClockSkewReadmitsNothing(t *testing.T) {
	p := newPair(t, "")
	carol := p.bob.guest("carol", "call")
	tables := func() int { return len(must(filepath.Glob(p.bob.opts.Home.Path("replay/*.seen")))) }
	before := tables()
	req := carol.signed(http.MethodPost, "/pay", "5")
	carol.send(req).echo()
	p.advance(2 * time.Minute)
	eventually(t, "the call's record is dropped", func() bool { return tables() == before })
	carol.send(req).refused(fault.SignatureExpired)

	require.NoError(t, p.bob.configure("clock_skew: 5m").daemon.Reload())
	carol.send(req).refused(fault.ReplayDetected)
	p.bob.stop()
	p.bob.start()
	carol.wire.CloseIdleConnections()
	carol.send(req).refused(fault.ReplayDetected)
	assert.EqualValues(t, 1, p.agent.calls.Load())
	carol.send(carol.signed(http.MethodGet, "/", "", createdIn(-90*time.Second))).echo()
}
