package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/oidc/oidctest"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/wire/a2a"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/localapi"
)

func TestOIDCAndPinnedKeysMixInBothRoles(t *testing.T) {
	for _, vouched := range []string{"alice bob", "alice", "bob"} {
		t.Run(vouched, func(t *testing.T) {
			f := newFleet(t)
			// Each direction has its own pair, so that both roles shake hands.
			for _, names := range [][2]string{{"alice", "bob"}, {"bob", "alice"}} {
				var nodes [2]*node
				for i, name := range names {
					if nodes[i] = f.member(name, ""); strings.Contains(vouched, name) {
						f.set(nodes[i], f.client(name))
					}
					nodes[i].start()
				}
				for i, n := range nodes {
					if other := nodes[1-i]; strings.Contains(vouched, other.Name) {
						f.trust(n, other.Name, other.Name, other)
					} else {
						n.pin(other, "call")
					}
				}
				req := newRequest(t, http.MethodGet, "http://"+names[1]+"/", "")
				req.Header.Set("Parley-Subject", "root")
				got := send(t, nodes[0].api, req).echo().Header
				want := []string{nodes[0].AID, names[0], "", ""}
				if strings.Contains(vouched, names[0]) {
					want[2], want[3] = f.idp.Issuer, names[0]
				}
				assert.Equal(t, want, []string{got.Get("Parley-Caller"), got.Get("Parley-Peer"), got.Get("Parley-Issuer"), got.Get("Parley-Subject")})
				assert.Equal(t, want[3], nodes[1].decisions("handshake", "allow")[0].Subject)
			}
		})
	}
}

func TestOIDCSubjectsByPrefix(t *testing.T) {
	f := newFleet(t)
	bob := f.member("bob", "").start()
	f.trust(bob, "org", "repo:org/*")
	f.trust(bob, "app", "repo:org/app:*")
	bob.put(localapi.Peer{Name: "main", Issuer: f.idp.Issuer, Subject: "repo:org/app:main", OtherSubjects: []string{"repo:org@12/app@34:main"}, Allow: []string{"call"}})
	alice := f.member("alice", "").start()
	alice.pin(bob)
	for subject, peer := range map[string]string{
		"repo:org/lib:main": "org", "repo:org/app:dev": "app", "repo:org/app:main": "main", "repo:org@12/app@34:main": "main", "repo:organ/app": "",
	} {
		_, err := f.set(alice, f.client(subject)).api.Ping(t.Context(), "bob")
		if peer == "" {
			assert.Contains(t, refusal(t, err, fault.IdentityFailed), "it refused our token")
			assert.Regexp(t, `"repo:organ/app"; expected .*"repo:org/\*"`, bob.decisions("handshake", "refuse")[0].Reason)
			continue
		}
		require.NoError(t, err)
		got := alice.get("http://bob/").echo().Header
		assert.Equal(t, []string{peer, subject}, []string{got.Get("Parley-Peer"), got.Get("Parley-Subject")})
	}
}

func TestOIDCTrustHoldsWhileItIsWritten(t *testing.T) {
	f := newFleet(t)
	alice, bob := f.pair("")
	events := f.agent.openStream(t, alice.api, "http://bob/events")
	f.set(alice, f.client("alice"))
	f.set(bob, f.client("bob"))
	alice.put(localapi.Peer{Name: "bob", Issuer: f.idp.Issuer, Subject: "bob", OtherSubjects: []string{"robert"}, Endpoints: bob.Endpoints})
	events.carries("after a reload")

	alice.get("http://bob/").echo()
	handshakes := bob.handshakes()
	bob.stop()
	assert.Error(t, events.end())
	bob.start()
	assert.Equal(t, "alice", alice.get("http://bob/").echo().Header.Get("Parley-Subject"))
	assert.Equal(t, handshakes, bob.handshakes(), "a TCT keeps its identity through a restart")

	events = f.agent.openStream(t, alice.api, "http://bob/events")
	f.trust(bob, "alice", "alicia")
	assert.Error(t, events.end())
	alice.get("http://bob/").refused(fault.IdentityFailed)

	f.trust(bob, "alice", "alice")
	events = f.agent.openStream(t, alice.api, "http://bob/events")
	f.trust(alice, "bob", "robert", bob)
	assert.Error(t, events.end())
}

func TestOIDCPeerComesBackWithANewKey(t *testing.T) {
	for name, tls := range map[string]string{"self-vouched": "", "certified": webTLS, "plain": "tls: off\n"} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			alice, bob := f.pair(tls)
			alice.get("http://bob/").echo()
			bob.get("http://alice/").echo()

			bob = f.reborn(bob, f.client("bob")+tls)
			f.trust(bob, "alice", "alice", alice)
			assert.Equal(t, bob.AID, bob.get("http://alice/").echo().Header.Get("Parley-Caller"))
			assert.Equal(t, "hoot", send(t, alice.api, newRequest(t, http.MethodPost, "http://bob/", "hoot")).echo().Body)
			assert.EqualValues(t, 4, f.agent.calls.Load())
		})
	}
}

func TestOIDCPeerIsFoundAtALaterEndpoint(t *testing.T) {
	f := newFleet(t)
	alice, first := f.pair("")
	second := f.member("bob", f.client("bob")).start()
	f.trust(second, "alice", "alice")
	f.trust(alice, "bob", "bob", first, second)
	alice.get("http://bob/").echo()

	first.stop()
	alice.get("http://bob/").echo()
	assert.Equal(t, 1, second.handshakes())

	f.reborn(first, "")
	f.trust(alice, "bob", "bo*", first, second)
	alice.get("http://bob/").refused(fault.IdentityFailed, "a stranger has the first address")
	alice.get("http://bob/").echo()
}

func TestOnlyAHandshakeGoesToAServerThatIsNotTheOIDCPeer(t *testing.T) {
	for name, presented := range map[string]string{"mallory": `"mallory"`, "carol": `"carol"`, "pinned": "only its key"} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			alice, bob := f.pair("")
			alice.get("http://bob/").echo()
			f.trust(alice, "carol", "carol")
			config := "routes: [{path: /, access: open}]\n"
			if name != "pinned" {
				config += f.client(name)
			}
			impostor := f.reborn(bob, config)
			f.trust(impostor, "alice", "alice")
			alice.put(localapi.Peer{Name: "dave", AID: impostor.AID})

			token := webIssue(alice, alice)
			for _, r := range []reply{alice.get("http://bob/"), webCall(alice, "http://bob/", token), alice.get("http://bob/.well-known/agent-card.json")} {
				r.refused(fault.IdentityFailed)
			}
			assert.Regexp(t, presented+".*; expected ", alice.lastRefusedHandshake())
			assert.EqualValues(t, 1, f.agent.calls.Load())
			assert.Empty(t, append(impostor.decisions("call", "allow"), impostor.decisions("call", "refuse")...))
		})
	}
}

func TestDelegationAtAnOIDCPeer(t *testing.T) {
	f := newFleet(t)
	alice, bob := f.pair("")
	bob.put(localapi.Peer{Name: "alice", Issuer: f.idp.Issuer, Subject: "alice", Allow: []string{"call"}, MayDelegate: true})
	carol := f.member("carol", f.client("carol")).start()
	f.trust(carol, "bob", "bob", bob)
	bob.put(localapi.Peer{Name: "carol", Issuer: f.idp.Issuer, Subject: "carol"})
	carol.get("http://bob/").refused(fault.PolicyViolation)

	req := newRequest(t, http.MethodGet, "http://bob/", "")
	req.Header.Set(field.DelegationToken, must(alice.api.DelegateTCT(t.Context(), localapi.TCTGrant{Peer: "bob", To: carol.AID, Scope: []string{"call"}})).Token)
	assert.Equal(t, alice.AID, send(t, carol.api, req).echo().Header.Get("Parley-On-Behalf-Of"))
}

func TestTheSpecificationsYAMLWorksOffline(t *testing.T) {
	f := newFleet(t)
	alice, worker := f.member("alice", f.client("alice")).start(), f.member("worker", "").start()
	bob := f.member("bob", fmt.Sprintf(`trust_anchors:
  - issuer: %q
    keys:
      - "O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik"
      - %q

pinned_keys:
  - subject: "internal-worker-agent-1"
    public_key: %q
    allowed_capabilities:
      - "macp.mode.task.v1"

offline: true
routes: [{path: /}, {path: /task, capability: macp.mode.task.v1}]
`, f.idp.Issuer, strings.TrimPrefix(must(identity.NewAID(f.idp.Key())).String(), "aid:pubkey:"), strings.TrimPrefix(worker.AID, "aid:pubkey:"))).start()
	f.trust(bob, "alice", "alice")
	alice.pin(bob)
	worker.pin(bob)

	assert.Equal(t, "alice", alice.get("http://bob/").echo().Header.Get("Parley-Subject"))
	got := worker.get("http://bob/task").echo().Header
	assert.Equal(t, "internal-worker-agent-1", got.Get("Parley-Subject"))
	assert.Empty(t, got.Get("Parley-Issuer"))
	worker.get("http://bob/").refused(fault.PolicyViolation)
	assert.Zero(t, f.idp.Requests(oidctest.JWKS))
	assert.Equal(t, []string{f.idp.Issuer}, bob.stranger().manifest().AcceptedTrustAnchors)
}

func TestTokenCommandWithKeysFromAITPKeys(t *testing.T) {
	f := newFleet(t)
	f.idp.Replace(oidctest.Discovery, http.NotFound)
	f.idp.Replace(oidctest.AITPKeys, oidctest.Answer(200,
		fmt.Sprintf(`{"issuer":%q,"keys":[%s],"published_at":1,"expires_at":%d}`, f.idp.Issuer, f.idp.JWK(), f.now().Unix()+3600)))
	alice, bob := f.member("alice", f.command("alice", "&nonce=$PARLEY_NONCE&jkt=$PARLEY_JKT", "")).start(), f.member("bob", "").start()
	alice.pin(bob)
	f.trust(bob, "alice", "alice")
	assert.Equal(t, "alice", alice.get("http://bob/").echo().Header.Get("Parley-Subject"))
}

func TestAudienceBindingNeedsTheAnchorsLeave(t *testing.T) {
	f := newFleet(t)
	alice, bob := f.pair("")
	f.set(alice, f.command("alice", "", "audience_binding: true")+f.anchor("audience_binding: true"))
	alice.get("http://bob/").refused(fault.IdentityFailed)
	assert.Contains(t, bob.decisions("handshake", "refuse")[0].Reason, "does not set audience_binding")

	f.set(bob, f.command("bob", "", "audience_binding: true")+f.anchor("audience_binding: true"))
	assert.Equal(t, "alice", alice.get("http://bob/").echo().Header.Get("Parley-Subject"))
}

// project writes a token as the kubelet does: in a new folder, to which a link is swapped.
func (f fleet) project(n *node, subject string, age time.Duration) string {
	c := f.idp.Claims(subject, "parley", "", "")
	c["iat"], c["exp"] = f.now().Add(-age).Unix(), f.now().Add(time.Hour-age).Unix()
	dir := must(os.MkdirTemp(n.opts.Home.Path(""), "..2026"))
	require.NoError(f.t, os.WriteFile(dir+"/token", []byte(f.idp.Sign(c)), 0o600))
	require.NoError(f.t, os.Symlink(dir, n.opts.Home.Path("..data_tmp")))
	require.NoError(f.t, os.Rename(n.opts.Home.Path("..data_tmp"), n.opts.Home.Path("..data")))
	return fmt.Sprintf("oidc: {issuer: %q, subject: %q, unsafe_token_file: ..data/token}\n", f.idp.Issuer, subject)
}

func TestTokenFile(t *testing.T) {
	f := newFleet(t)
	alice, bob := f.member("alice", "").start(), f.member("bob", "").start()
	f.set(alice, f.project(alice, "alice", 50*time.Minute)).pin(bob)
	f.trust(bob, "alice", "alice")
	alice.get("http://bob/").refused(fault.IdentityFailed, "the anchor does not allow it")

	f.set(bob, f.anchor("unsafe_replayable_audience: parley"))
	assert.Equal(t, "alice", alice.get("http://bob/").echo().Header.Get("Parley-Subject"))

	f.project(alice, "alice", time.Hour)
	_, err := alice.api.Ping(t.Context(), "bob")
	refusal(t, err, fault.TokenUnavailable)
	assert.Contains(t, alice.issuer("mint").Error, "exp is")
	f.project(alice, "alice", 0)
	alice.get("http://bob/").echo()

	f.set(bob, "")
	alice.get("http://bob/").refused(fault.IdentityFailed, "the TCT went with the mode")
}

func TestAReplayableTokenGoesOnlyToAnAuthenticatedReceiver(t *testing.T) {
	f := newFleet(t)
	alice, bob := f.pair("")
	replayable := f.anchor("unsafe_replayable_audience: parley")
	f.set(alice, f.project(alice, "alice", 0)+replayable)
	f.set(bob, f.project(bob, "bob", 0)+replayable)
	alice.get("http://bob/").refused(fault.TokenUnavailable)
	assert.Zero(t, bob.handshakes(), "bob would have taken the token")

	stranger := f.caller(bob, "mallory")
	assert.NotContains(t, stranger.post(stranger.helloWith(f.idp.Sign)).Body, "eyJ")

	f.set(bob, f.project(bob, "bob", 0)+replayable+webTLS)
	alice.get("http://bob/").echo()

	f.set(alice, f.project(alice, "alice", 0))
	alice.get("http://bob/").refused(fault.IdentityFailed, "the session went with the mode")
}

func TestAnOIDCPeersCardIsHeldAgainstTheKeyThatItProved(t *testing.T) {
	f := newFleet(t)
	alice, bob := f.pair("")
	card := must(a2a.ParseCard([]byte(`{"name":"bob","supportedInterfaces":[{"url":"https://bob.test/","protocolBinding":"JSONRPC","protocolVersion":"1.0"}]}`)))
	signed := string(must(card.Sign(must(keystore.In(bob.opts.Home).Identity()).Root, "https://bob.test/keys")))
	altered := httptest.NewServer(webFiles{"/a" + a2a.CardPath: signed, "/b" + a2a.CardPath: strings.Replace(signed, `"bob"`, `"eve"`, 1)})
	t.Cleanup(altered.Close)
	bob.stop()
	bob.serving(altered.URL).start()
	assert.Equal(t, http.StatusOK, alice.get("http://bob/a"+a2a.CardPath).Status)
	alice.get("http://bob/b" + a2a.CardPath).refused(fault.CardInvalid)
}
