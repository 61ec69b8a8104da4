package e2e

import (
	"bytes"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/oidc/oidctest"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

// guarded starts bob, who trusts the subject alice and has the issuer's keys.
func (f fleet) guarded() (bob *node, alice *vouchedCaller) {
	bob = f.member("bob", f.client("bob")).start()
	f.trust(bob, "alice", "alice")
	bob.awaitIssuerKeys()
	return bob, f.caller(bob, "alice")
}

func TestBadOIDCHellos(t *testing.T) {
	f := newFleet(t)
	bob, alice := f.guarded()
	with := func(claim string, value any) []byte {
		return alice.helloWith(func(c oidctest.Claims) string {
			c[claim] = value
			return f.idp.Sign(c)
		})
	}
	under := func(alg, end string) []byte {
		return alice.helloWith(func(c oidctest.Claims) string {
			token := f.idp.SignUnder(jws.Header{Alg: alg}, c)
			return token[:strings.LastIndex(token, ".")+1] + end
		})
	}
	unlisted := oidctest.New(t, f.now)
	outsider := f.caller(bob, "alice")
	outsider.idp, outsider.hint.Issuer = unlisted, unlisted.Issuer
	key := strings.TrimPrefix(alice.aid.String(), "aid:pubkey:")

	fetches := f.idp.Requests("")
	for _, c := range []struct {
		hello []byte
		code  fault.Code
		log   string
	}{
		{with("aud", alice.aid.String()), fault.IdentityFailed, alice.aid.String() + `"\]; expected "` + bob.AID},
		{with("nonce", "old"), fault.IdentityFailed, `nonce is "old"; expected "[\w-]{22}"`},
		{with("cnf", oidctest.Claims{"jkt": "other"}), fault.IdentityFailed, `"other"; expected "` + alice.aid.Key().Thumbprint()},
		{with("exp", 1), fault.IdentityFailed, `exp is "1970.*; expected "after 20`},
		{with("iss", unlisted.Issuer), fault.IdentityFailed, unlisted.Issuer + `"; expected "` + f.idp.Issuer},
		{under("none", ""), fault.IdentityFailed, `alg is "none"; expected`},
		{under("HS256", "AAAA"), fault.IdentityFailed, `alg is "HS256"; expected`},
		{outsider.helloWith(unlisted.Sign), fault.IncompatibleTrustAnchors, unlisted.Issuer + `"; expected .*` + f.idp.Issuer},
		{f.caller(bob, "alice\r\nParley-Peer: root").helloWith(f.idp.Sign), fault.IdentityFailed, `"alice\\r\\nParley.*; expected .*"alice"`},
		{bytes.Replace(alice.helloWith(f.idp.Sign), []byte(`"proof":`), []byte(`"public_key":"`+key+`","proof":`), 1), fault.IdentityFailed, "no public_key, not .*" + key},
	} {
		r := alice.post(c.hello)
		r.failed(c.code, c.log)
		assert.Regexp(t, c.log, bob.lastRefusedHandshake())
		assert.NotContains(t, r.Body, "expected", "the reason is the operator's")
	}
	assert.Equal(t, fetches, f.idp.Requests(""), "nothing was fetched or minted")
	assert.Zero(t, unlisted.Requests(""))

	alice.envelope(alice.post(alice.helloWith(f.idp.Sign)))
	assert.Equal(t, 1, f.idp.Requests(oidctest.JWKS))
	assert.NotContains(t, string(readFile(t, bob.opts.Home.Path("decisions.jsonl"))), "eyJ")
}

func TestAThousandUnknownKidsCauseOneFetchAMinute(t *testing.T) {
	f := newFleet(t)
	_, alice := f.guarded()
	began := f.now()
	for i := range 1000 {
		r := alice.post(alice.helloWith(func(c oidctest.Claims) string {
			return f.idp.SignUnder(jws.Header{Alg: "EdDSA", Kid: fmt.Sprint(i)}, c)
		}))
		require.Contains(t, []int{http.StatusBadRequest, http.StatusTooManyRequests}, r.Status)
	}
	assert.LessOrEqual(t, f.idp.Requests(oidctest.JWKS)-1, 1+int(f.now().Sub(began).Minutes()))
	assert.Zero(t, f.idp.Requests(oidctest.Token))
	alice.envelope(alice.post(alice.helloWith(f.idp.Sign))) // from the same address
}

func TestCopiesOfAHelloMintOneToken(t *testing.T) {
	f := newFleet(t)
	_, alice := f.guarded()
	hello := alice.helloWith(f.idp.Sign)
	var wg sync.WaitGroup
	for range 20 {
		wg.Go(func() { alice.post(hello) })
	}
	wg.Wait()
	assert.Equal(t, 1, f.idp.Requests(oidctest.Token))
}

func TestOneOIDCIdentityHasOneShareOfHandshakes(t *testing.T) {
	f := newFleet(t)
	stopped := time.Now()
	f.below = func() time.Time { return stopped }
	bob := f.member("bob", "").start()
	f.trust(bob, "fleet", "*")
	hello := func(c *vouchedCaller) int {
		c.rootedIn(must(keys.Generate(keys.Ed25519)))
		return c.post(c.helloWith(f.idp.Sign)).Status
	}
	alice := f.caller(bob, "alice")
	for range 600 {
		require.Equal(t, http.StatusOK, hello(alice))
	}
	assert.Equal(t, http.StatusTooManyRequests, hello(alice))
	assert.Equal(t, http.StatusOK, hello(f.caller(bob, "carol")))
}

// pinnedPair starts two members that have tokens and anchors, and yet pin each other.
func (f fleet) pinnedPair() (alice, bob *node) {
	alice, bob = f.member("alice", f.client("alice")).start(), f.member("bob", f.client("bob")).start()
	alice.pin(bob, "call")
	bob.pin(alice, "call")
	f.trust(bob, "fleet", "fleet-*")
	return alice, bob
}

func TestAProviderStopsNoPinnedPeer(t *testing.T) {
	for name, spoil := range map[string]func(fleet){
		"sound":   func(fleet) {},
		"down":    func(f fleet) { f.idp.Replace("", oidctest.Answer(503, `{"error":"busy"}`)) },
		"hanging": func(f fleet) { f.idp.Replace("", oidctest.Hang) },
		"keyless": func(f fleet) { f.idp.Replace(oidctest.JWKS, oidctest.Hang) },
		"rotating": func(f fleet) {
			f.idp.Replace(oidctest.JWKS, oidctest.Answer(200, `{"keys":[`+f.idp.JWK()+`]}`))
			f.idp.Rotate("second")
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			spoil(f)
			alice, bob := f.pinnedPair()
			if name != "sound" {
				f.trust(bob, "fleet", "ali*") // so that her token gets as far as its signature
			}
			got := alice.get("http://bob/").echo().Header
			assert.Equal(t, []string{"alice", ""}, []string{got.Get("Parley-Peer"), got.Get("Parley-Issuer")})
			bob.get("http://alice/").echo()
		})
	}
}

func TestStrangersAtItsAddressStopNoPinnedPeerThatHasATokenToo(t *testing.T) {
	f := newFleet(t)
	stopped := time.Now()
	f.below = func() time.Time { return stopped }
	alice, bob := f.pinnedPair()
	stranger := bob.stranger()
	eventually(t, "the limit", func() bool { return stranger.post([]byte("{}")).Status == http.StatusTooManyRequests })
	alice.get("http://bob/").echo()
}

func TestStatusFollowsAProviderThatIsDownAtTheStart(t *testing.T) {
	f := newFleet(t)
	f.idp.Replace("", oidctest.Answer(503, ""))
	alice, bob := f.pair("")
	alice.get("http://bob/").refused(fault.TokenUnavailable)
	assert.Contains(t, alice.issuer("mint").Error, "503")
	for _, n := range []*node{alice, bob} {
		eventually(t, "the failure", func() bool { return strings.Contains(n.issuer("verify").Error, "503") })
		assert.False(t, n.issuer("verify").Ready)
	}

	f.idp.Replace("", nil)
	f.advance(5 * time.Second)
	bob.awaitIssuerKeys()
	alice.get("http://bob/").echo()
	assert.True(t, alice.issuer("mint").Ready)
}

// BenchmarkOIDCHello compares a hello under cached keys with a pinned one.
func BenchmarkOIDCHello(b *testing.B) {
	f := newFleet(b)
	bob := f.member("bob", "").start()
	f.trust(bob, "alice", "alice")
	bob.awaitIssuerKeys()
	alice, carol, before := f.caller(bob, "alice"), bob.guest("carol", "call"), f.idp.Requests("")
	timed := func(c *caller, hello []byte) time.Duration {
		began := time.Now()
		c.envelope(c.post(hello))
		return time.Since(began)
	}
	var vouched, pinned, advanced time.Duration
	for b.Loop() {
		f.advance(time.Second / 2) // within the limit on handshakes
		advanced += time.Second / 2
		_, hello := carol.hello()
		vouched, pinned = vouched+timed(alice.caller, alice.helloWith(f.idp.Sign)), pinned+timed(carol, hello)
	}
	// The timer fetches two documents every ten minutes.
	require.LessOrEqual(b, f.idp.Requests("")-before, 2*int((advanced+b.Elapsed())/(10*time.Minute)))
	b.ReportMetric(float64(vouched)/float64(pinned), "x-pinned")
	b.ReportMetric(float64(f.idp.Requests("")-before), "requests")
}
