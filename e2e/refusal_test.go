package e2e

import (
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/aitp/aitptest"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/localapi"
)

// Under strict, a bad signature is refused even where none is needed.
const openRoutes = "signatures: {strict: true}\nroutes: [{path: /}, {path: /public, access: open}, {path: /queues, encoded_slashes: true}]"

// unharmed requires that nothing has reached the agent, and that alice still can.
func (p pair) unharmed() {
	p.t.Helper()
	require.Zero(p.t, p.agent.calls.Load())
	p.alice.get("http://bob/").echo()
}

func TestUnpinnedKeys(t *testing.T) {
	p := newPair(t, "")
	stranger := p.bob.stranger()
	_, hello := stranger.hello()
	stranger.post(hello).failed(fault.IdentityFailed)
	stranger.get("/").refused(fault.AuthenticationRequired)
	stranger.send(stranger.request(http.MethodGet, "/", "")).refused(fault.AuthenticationRequired)
	assert.Len(t, p.bob.decisions("call", "refuse"), 2)
	assert.Contains(t, p.bob.decisions("handshake", "refuse")[0].Reason, stranger.aid.EncodedKey(), "the log has what was presented")

	// The server's turn: it would take alice's call, but is not who she pinned.
	impostor := p.node("impostor").serving(p.agent.URL).start()
	impostor.pin(p.alice, "call")
	p.alice.put(localapi.Peer{Name: "carol", AID: stranger.aid.String(), Endpoints: impostor.Endpoints})
	p.alice.get("http://carol/").refused(fault.ServerUnverified)
	p.unharmed()
}

func TestBadHandshakeMessages(t *testing.T) {
	p := newPair(t, "")
	carol := p.bob.guest("carol", "call")
	machine, hello := carol.hello()
	for name, message := range map[string]string{
		"empty":     "",
		"cut short": string(hello[:len(hello)/2]),
		"an array":  "[" + string(hello) + "]",
		"twice":     `{"version":"aitp/0.3",` + string(hello[1:]),
		"not UTF-8": strings.Replace(string(hello), "caller", "\xff", 1),
		"too deep":  `{"extensions":{"a":` + strings.Repeat("[", 100) + strings.Repeat("]", 100) + "}," + string(hello[1:]),
		"too large": string(hello) + strings.Repeat(" ", 64<<10),
	} {
		carol.post([]byte(message)).failed(fault.InvalidEnvelope, name)
	}
	for _, size := range []int{0, 15, 17, 32} {
		message := aitptest.Open(t, hello).Set("payload/pop_nonce", b64.Encode(make([]byte, size)))
		carol.post(message.Resign(carol.root, p.bob.AID)).failed(fault.InvalidEnvelope, "nonce of", size)
	}
	carol.post(aitptest.Open(t, hello).Set("payload/requested_grants", []any{"admin"}).Bytes()).failed(fault.InvalidSignature)
	carol.post(aitptest.Open(t, hello).Resign(carol.root, p.alice.AID)).failed(fault.IdentityFailed, "meant for another")

	// None of those copies has spent the original, and junk ends no handshake.
	commit := must(machine.ConsumeAck(carol.envelope(carol.post(hello))))
	carol.post(hello).failed(fault.ReplayDetected)
	carol.post(aitptest.Open(t, commit).Set("payload/tct/claims/grants", []any{"admin"}).Bytes()).failed(fault.InvalidSignature)
	carol.envelope(carol.post(commit))
	carol.post(commit).failed(fault.ReplayDetected)
	p.unharmed()
}

func TestFloodOfJunkHellos(t *testing.T) {
	p := newPair(t, "")
	stranger := p.bob.stranger()
	_, hello := stranger.hello()
	inAlicesName := []byte(strings.ReplaceAll(string(hello), stranger.aid.String(), p.alice.AID))
	statuses := map[int]int{}
	for range 150 {
		for _, junk := range [][]byte{hello, inAlicesName, []byte("{")} {
			statuses[stranger.post(junk).Status]++
		}
	}
	assert.Equal(t, 450, statuses[http.StatusBadRequest]+statuses[http.StatusTooManyRequests])
	assert.Positive(t, statuses[http.StatusTooManyRequests])
	assert.Len(t, p.bob.decisions("handshake", "refuse"), statuses[http.StatusBadRequest])
	p.unharmed()
}

func TestAlteredCalls(t *testing.T) {
	p := newPair(t, "")
	carol := p.bob.guest("carol", "call")
	original := carol.signed(http.MethodPost, "/pay?to=carol", "5")
	other := carol.signed(http.MethodPost, "/pay?to=carol", "9")
	carol.shakeHands()
	for name, c := range map[string]struct {
		change func(*request)
		code   fault.Code
	}{
		"method":      {func(r *request) { r.method = http.MethodPut }, fault.SignatureInvalid},
		"path":        {func(r *request) { r.target = "/Pay?to=carol" }, fault.SignatureInvalid},
		"query":       {func(r *request) { r.target = "/pay?to=mallory" }, fault.SignatureInvalid},
		"body":        {func(r *request) { r.body = "9" }, fault.DigestMismatch},
		"no body":     {func(r *request) { r.body = "" }, fault.DigestMismatch},
		"digest":      {func(r *request) { r.body, r.header["Content-Digest"] = "9", other.header["Content-Digest"] }, fault.SignatureInvalid},
		"another TCT": {func(r *request) { r.header.Set(field.TCT, carol.tct.Token) }, fault.SignatureInvalid},
		"two TCTs":    {func(r *request) { r.header.Add(field.TCT, carol.tct.Token) }, fault.RequestInvalid},
		"broken TCT":  {func(r *request) { r.header.Set(field.TCT, "a.b.c") }, fault.TCTSignatureInvalid},
		"unsigned":    {func(r *request) { r.header.Del("Signature-Key") }, fault.PoPRequired},
		"Connection":  {func(r *request) { r.header.Set("Connection", "content-digest") }, fault.RequestInvalid},
	} {
		altered := *original
		altered.header = original.header.Clone()
		c.change(&altered)
		carol.send(&altered).refused(c.code, name)
	}
	p.unharmed()
	assert.Equal(t, "5", carol.send(original).echo().Body, "no copy has spent the original's turn")
	carol.send(original).refused(fault.ReplayDetected)
}

func TestStolenTCT(t *testing.T) {
	p := newPair(t, openRoutes)
	carol := p.bob.guest("carol", "call")
	for _, thief := range []*caller{p.bob.stranger(), p.bob.guest("dave")} {
		thief.tct = carol.tct
		thief.get("/").refused(fault.SignerMismatch)
		thief.get("/public").refused(fault.SignerMismatch, "bad evidence is no way to be anonymous")
	}
	p.unharmed()
	carol.get("/").echo()
}

func TestCallPassedOn(t *testing.T) {
	p := newPair(t, openRoutes)
	carol := p.alice.guest("carol", "call")
	p.bob.put(localapi.Peer{Name: "carol", AID: carol.aid.String(), Allow: []string{"call"}})
	forAlice, relay := carol.signed(http.MethodGet, "/public", ""), p.bob.stranger()
	relay.send(forAlice).refused(fault.ReceiverMismatch)
	forAlice.header.Set(field.Receiver, p.bob.AID)
	relay.send(forAlice).refused(fault.TCTSignatureInvalid)
	forAlice.header.Del(field.TCT)
	relay.send(forAlice).refused(fault.SignatureInvalid)

	// A signer that is no parley names an origin, and Host does not decide ours.
	req := relay.build(p.alice.stranger().signed(http.MethodGet, "/public", ""))
	req.Host = p.alice.Listen
	send(t, relay.wire, req).refused(fault.SignatureInvalid)
	p.unharmed()
}

func TestRedirectsCannotSteerTheAgent(t *testing.T) {
	p := newPair(t, "")
	redirect := func(to string) reply { return p.alice.get("http://bob/redirect?to=" + url.QueryEscape(to)) }
	for _, to := range []string{
		"http://parley/v1/peers", "http://localhost/v1/log", "//parley/v1/id", "HTTP://LOCALHOST:80/v1/id", "http://localhost./v1/id",
		"http://bob.invalid@parley/v1/id", "http:parley/v1/id", "///parley/v1/id", "http://carol/",
		p.agent.URL + "//parley/v1/id", p.bob.Endpoints[0] + "//parley/v1/id",
	} {
		r := redirect(to)
		r.refused(fault.RedirectRefused, to)
		assert.NotContains(t, r.Header, "Location")
	}
	for to, want := range map[string]string{
		"/next?a=b": "/next?a=b", p.agent.URL + "/next": "/next", p.bob.Endpoints[0] + "/next": "/next",
		`/\parley/v1/id`: "/%5Cparley/v1/id", "https://files.invalid/owl": "https://files.invalid/owl",
	} {
		assert.Equal(t, want, redirect(to).Header.Get("Location"), to)
	}
}

func TestForgedIdentityHeaders(t *testing.T) {
	p := newPair(t, openRoutes)
	forged := http.Header{
		"Parley-Caller": {"forged"}, "parley-peer": {"forged"}, "Parley_Grants": {"forged"}, "PARLEY.TIER": {"forged"},
		"Parley-On-Behalf-Of": {"forged"}, "X_Forwarded_Host": {"forged"}, "X-Original-Url": {"forged"},
		"Connection": {"Parley-Caller, Parley-Tier"}, "My_Own_Header": {"kept"},
	}
	check := func(r reply, tier, caller string) {
		t.Helper()
		received := r.echo().Header
		assert.NotContains(t, r.Body, "forged")
		assert.Equal(t, "kept", received.Get("My_Own_Header"))
		assert.Equal(t, []string{tier}, received["Parley-Tier"])
		assert.Equal(t, caller, received.Get("Parley-Caller"))
		assert.Equal(t, caller == "", !slices.ContainsFunc(slices.Collect(maps.Keys(received)), func(name string) bool {
			return field.IsReserved(name) && name != "Parley-Tier"
		}))
	}
	carol, stranger := p.bob.guest("carol", "call"), p.bob.stranger()
	signed := carol.signed(http.MethodGet, "/", "")
	maps.Copy(signed.header, forged)
	check(carol.send(signed), "operator_attested", carol.aid.String())
	check(stranger.send(&request{http.MethodGet, "/public", "", forged}), "anonymous", "")
	stranger.send(&request{http.MethodGet, "/", "", forged}).refused(fault.AuthenticationRequired)

	onSocket := newRequest(t, http.MethodGet, "http://bob/", "")
	onSocket.Header = forged
	check(send(t, p.alice.api, onSocket), "operator_attested", p.alice.AID)
}

func TestAmbiguousPaths(t *testing.T) {
	p := newPair(t, openRoutes)
	carol, stranger := p.bob.guest("carol", "call"), p.bob.stranger()
	for _, target := range []string{
		"/public/../admin", "/public/%2e%2e/admin", "/public/%252e%252e/admin", "/public/..;/admin", "/public/./x", "/data//secret",
		"/public%2Fx", "/public/a%2Fb", `/public\..\admin`, "/public/%00", "/Public/x", "/%70ublic", "/queues/%2F..%2Fadmin",
	} {
		stranger.send(stranger.request(http.MethodGet, target, "")).refused(fault.PathAmbiguous, target)
		carol.get(target).refused(fault.PathAmbiguous, target)
	}
	stranger.get("/publicity").refused(fault.AuthenticationRequired)
	p.unharmed()
	for _, target := range []string{"/queues/%2F/acl", "/a%20b?q=x+y%25", "/a/?next=//x/../y", "/a?"} {
		assert.Equal(t, target, p.alice.get("http://bob"+target).echo().Target)
	}
}

func TestBadRequestsToTheAPI(t *testing.T) {
	p := newPair(t, "")
	for body, code := range map[string]fault.Code{
		"":                        fault.RequestInvalid,
		`{"aid":`:                 fault.RequestInvalid,
		`{"aid":"a","aid":"b"}`:   fault.RequestInvalid,
		`{"alow":["call"]}`:       fault.RequestInvalid,
		`{"name":"another"}`:      fault.RequestInvalid,
		`{"aid":"aid:pubkey:no"}`: fault.ConfigInvalid,

		`{"aid":"` + p.bob.AID + `"}`: fault.PeerConflict,
		strings.Repeat("[", 10_000):   fault.RequestInvalid,
		strings.Repeat(" ", 8<<20+1):  fault.BodyTooLarge,
	} {
		send(t, p.bob.api, newRequest(t, http.MethodPut, "http://parley/v1/peers/alice", body)).refused(code, body[:min(len(body), 32)])
	}
	for _, name := range []string{"Origin", "Referer"} {
		req := newRequest(t, http.MethodDelete, "http://localhost/v1/peers/alice", "")
		req.Header.Set(name, "http://bob/")
		send(t, p.bob.api, req).refused(fault.Forbidden, name)
	}
	p.bob.get("http://parley/v1//status").refused(fault.NotFound)
	p.unharmed()
}
