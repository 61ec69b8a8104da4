package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/testenv/redis"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

// A heldBody says when it is first read, and then waits.
type heldBody struct {
	io.ReadCloser
	asked    func()
	released chan struct{}
}

func (b heldBody) Read(p []byte) (int, error) {
	b.asked()
	<-b.released
	return b.ReadCloser.Read(p)
}

// sendSlowly runs meanwhile after the receiver has accepted the headers and asked for the body.
func sendSlowly(t testing.TB, via *http.Transport, req *http.Request, meanwhile func()) reply {
	t.Helper()
	via = via.Clone()
	via.ExpectContinueTimeout = patience
	defer via.CloseIdleConnections()
	asked, released, answered := make(chan struct{}), make(chan struct{}), make(chan reply, 1)
	req.Header.Set("Expect", "100-continue")
	req.Body, req.GetBody = heldBody{req.Body, sync.OnceFunc(func() { close(asked) }), released}, nil
	go func() {
		r, err := trySend(t, via, req)
		assert.NoError(t, err)
		answered <- r
	}()
	func() {
		defer close(released)
		select {
		case <-asked:
			meanwhile()
		case r := <-answered:
			t.Fatalf("answered before the body was sent: %d %s", r.Status, r.Body)
		}
	}()
	return <-answered
}

func (n *node) reconfigure(format string, args ...any) {
	require.NoError(n.t, n.configure(format, args...).daemon.Reload())
}

func TestATokenThatEndsDuringAnUploadDeliversNothing(t *testing.T) {
	for name, tt := range map[string]struct {
		meanwhile func(c tokenCast, token string)
		want      fault.Code
	}{
		"nothing":        {func(tokenCast, string) {}, ""},
		"revoked":        {func(c tokenCast, token string) { c.alice.revokes(token) }, fault.AIPKeyRevoked},
		"expired":        {func(c tokenCast, _ string) { c.advance(2 * time.Minute) }, fault.AIPTokenExpired},
		"issuer narrows": {func(c tokenCast, _ string) { c.trustAlice(func(p *localapi.Peer) { p.Allow = nil }) }, fault.AIPScopeInsufficient},
	} {
		for _, entry := range []string{"listener", "forward-auth"} {
			t.Run(name+", "+entry, func(t *testing.T) {
				c := newTokenCast(t, keys.Ed25519, `forward_auth: {proxy: envoy, sends_body: true, listen: "127.0.0.1:0"}`)
				holder := c.carol.stranger()
				token := c.alice.grants(holder.aipID(), localapi.Grant{TTLS: 60})
				req := holder.build(holder.signed(http.MethodPost, "/search", "owls", coveredField(field.AIPToken, token)))
				if entry == "forward-auth" {
					req.URL.Scheme, req.URL.Host = "http", c.carol.ForwardAuth
				}
				r := sendSlowly(t, holder.wire, req, func() { tt.meanwhile(c, token) })
				if tt.want == "" {
					require.Equal(t, http.StatusOK, r.Status)
					return
				}
				r.refused(tt.want)
				assert.Zero(t, c.agent.calls.Load())
			})
		}
	}
}

func TestATCTThatEndsDuringAnUploadDeliversNothing(t *testing.T) {
	for want, meanwhile := range map[fault.Code]func(pair, *caller){
		fault.TCTExpired:   func(p pair, _ *caller) { p.advance(25 * time.Hour) },
		fault.TCTRevoked:   func(p pair, c *caller) { must(p.bob.api.RevokeTCT(p.t.Context(), c.tct.ID)) },
		fault.PeerUnknown:  func(p pair, _ *caller) { require.NoError(p.t, p.bob.api.RemovePeer(p.t.Context(), "carol")) },
		fault.RouteChanged: func(p pair, _ *caller) { p.bob.reconfigure("routes: [{path: /, protocol: mcp}]") },
	} {
		t.Run(string(want), func(t *testing.T) {
			p := newPair(t, "")
			carol := p.bob.guest("carol", "call", "tool:search")
			req := carol.build(carol.signed(http.MethodPost, "/", mcpRequest("tools/call", `{"name":"delete"}`)))
			sendSlowly(t, carol.wire, req, func() { meanwhile(p, carol) }).refused(want)
			assert.Zero(t, p.agent.calls.Load())
		})
	}
}

func TestASignersKeyThatEndsDuringAnUploadDeliversNothing(t *testing.T) {
	for want, meanwhile := range map[fault.Code]func(outside){
		fault.ExpiredJWT: func(o outside) { o.advance(61 * time.Minute) },
		fault.UnknownKey: func(o outside) {
			o.publish("k2", newForeignKey("Ed25519"))
			o.advance(11 * time.Minute)
		},
	} {
		t.Run(string(want), func(t *testing.T) {
			o := newOutside(t, outsideRoutes)
			s := o.vouched(newForeignKey("Ed25519"))
			sendSlowly(t, s.wire, s.build(s.signed(http.MethodPost, "/proved", "owls")), func() { meanwhile(o) }).refused(want)
			assert.Zero(t, o.agent.calls.Load())
		})
	}
}

func TestASelfSignedTokenThatGrowsOldDuringAnUploadDeliversNothing(t *testing.T) {
	o := newOutside(t, outsideRoutes)
	s := o.selfSigned(newForeignKey("Ed25519"))
	sendSlowly(t, s.wire, s.build(s.signed(http.MethodPost, "/proved", "owls")), func() { o.advance(48 * time.Hour) }).refused(fault.ExpiredJWT)
	assert.Zero(t, o.agent.calls.Load())
}

func TestASignerCannotPreventTheLookAtItsWithdrawnKey(t *testing.T) {
	o := newOutside(t, outsideRoutes)
	s := o.discovered(newForeignKey("Ed25519"))
	r := sendSlowly(t, s.wire, s.build(s.signed(http.MethodPost, "/proved", "owls")), func() {
		o.publish("k2", newForeignKey("Ed25519"))
		o.advance(11 * time.Minute)
		for i := range 60 { // more key sets than one source may have fetched
			o.keyed(newForeignKey("Ed25519"), `jwks_uri;id=%q;dwk=%q;kid="k1"`, fmt.Sprint(outsideURL, "/x", i), sigkey.AgentDocument).get("/proved")
		}
	})
	assert.Contains(t, []fault.Code{fault.RateLimited, fault.UnknownKey}, fault.Code(r.Header.Get("Parley-Error")))
	assert.Zero(t, o.agent.calls.Load())
}

func TestAnMCPSessionKeepsNoWithdrawnAuthority(t *testing.T) {
	const answer = `{"jsonrpc":"2.0","id":1,"result":{"action":"accept"}}`
	c := newMCPCast(t, "routes: [{path: /mcp, protocol: mcp, unsafe_client_roots: true}]", "")
	alice := c.alice.with("Mcp-Session-Id", c.alice.initialize(`{"capabilities":{"roots":{}}}`))
	alice.calls("search").echo()
	c.bob.reconfigure(mcpRoute)
	alice.calls("search").refused(fault.SessionUnknown)

	alice = c.alice.with("Mcp-Session-Id", c.alice.initialize(`{}`))
	alice.do(http.MethodPost, answer).echo()
	c.bob.pin(c.alice.node, "tool:search")
	alice.calls("search").echo()
	alice.do(http.MethodPost, answer).refused(fault.SessionUnknown)
	alice.with("Last-Event-ID", "1").do(http.MethodGet, "").refused(fault.SessionUnknown)
}

func TestAnMCPTaskWithARepeatedIDNeedsItsOwnToolsGrant(t *testing.T) {
	c := newMCPCast(t, mcpRoute, "")
	c.server.servesTasks(`{"n":%d,"task":{"taskId":"1"}}`)
	session := func() mcpClient {
		return c.carol.with("Mcp-Session-Id", c.carol.ask("initialize", `{}`).Header.Get("Mcp-Session-Id"))
	}
	first, second, third := session(), session(), session()
	first.ask("tools/call", `{"name":"search","task":{}}`)
	second.ask("tools/call", `{"name":"payroll","task":{}}`)
	third.ask("tools/call", `{"name":"search","task":{}}`)
	c.bob.pin(c.carol.node, "tool:search")
	second.ask("tasks/result", `{"taskId":"1"}`).refusedByMCP(fault.AIPScopeInsufficient)
	for _, allowed := range []mcpClient{first, third, session()} {
		assert.Contains(t, allowed.ask("tasks/result", `{"taskId":"1"}`).Body, `"about":"1"`)
	}
}

func TestAnA2ATaskNeedsTheGrantOfItsRoute(t *testing.T) {
	c := newA2ACast(t)
	c.bob.reconfigure(`routes: [{path: /a2a, protocol: a2a}, {path: /a2a/admin, protocol: a2a, capability: admin}]`)
	c.bob.pin(c.dave, "call", "admin")
	c.dave.asks(a2aCall{http.MethodPost, "/admin/message:send", `{"message":{}}`}).answered()
	c.dave.asks(a2aGet).answered()
	require.Contains(t, c.dave.asks(a2aRPC("ListTasks", `{}`)).Body, "task-1")

	c.bob.pin(c.dave, "call")
	assert.EqualValues(t, fault.PolicyViolation, c.dave.asks(a2aGet).Header.Get("Parley-Error"))
	assert.NotContains(t, c.dave.asks(a2aRPC("ListTasks", `{}`)).Body, "task-1")
}

type presigned struct {
	*caller
	sign func(target string) *request
}

func (p presigned) RoundTrip(req *http.Request) (*http.Response, error) {
	return p.wire.RoundTrip(p.build(p.sign(req.URL.Path)))
}

func TestAStreamEndsWhenItsSignersKeyIsWithdrawn(t *testing.T) {
	o := newOutside(t, outsideRoutes)
	s := o.discovered(newForeignKey("Ed25519"))
	stream := o.agent.openStream(t, presigned{s.caller, func(target string) *request { return s.signed(http.MethodGet, target, "") }}, "http://bob/proved/events")
	o.advance(11 * time.Minute)
	o.reconfigure(outsideRoutes)
	stream.carries("the key is still published")

	o.publish("k2", newForeignKey("Ed25519"))
	o.advance(11 * time.Minute)
	require.ErrorIs(t, stream.end(), io.ErrUnexpectedEOF)
}

func TestAKeyThatIsRemovedDuringARenewalGetsNoAgentToken(t *testing.T) {
	r := renewer{root: must(keys.Generate(keys.Ed25519)), key: must(keys.Generate(keys.Ed25519))}
	r.idp = newWorld(t).node("idp").configure("tls: off\n"+providing, r.root.Public().Thumbprint()).start()
	sendSlowly(t, plainHTTP, r.request(r.proof(0, "one"), r.idp.Listen, "{}"), func() {
		r.idp.reconfigure("tls: off\n"+providing, newForeignKey("Ed25519").jkt())
	}).refused(fault.NotEnrolled)
}

// peersYAML writes entries for nodes, in the form of both files.
func peersYAML(allow string, nodes ...*node) string {
	text := "peers:\n"
	for _, n := range nodes {
		text += fmt.Sprintf("  - {name: %s, aid: %q, allow: [%s]}\n", n.Name, n.AID, allow)
	}
	return text
}

func TestARemovalHoldsWhateverElseIsWrong(t *testing.T) {
	const twins = "  - {name: twin, jkt: %[1]s}\n  - {name: other, jkt: %[1]s}\n"
	conflict := fmt.Sprintf(twins, newForeignKey("Ed25519").jkt())
	// At first alice and dave are in peers.yaml, and carol is in parley.yaml.
	type files struct{ alice, carol, dave, bob *node }
	for name, tt := range map[string]struct {
		edit         func(f files)
		lost, narrow string
	}{
		"a name in both files": {edit: func(f files) {
			f.bob.configure("ca: [ca.pem]\n%s  - {name: dave, jkt: %s}\n", peersYAML("call", f.carol), newForeignKey("Ed25519").jkt())
			f.bob.write("peers.yaml", []byte(peersYAML("call", f.dave)))
		}, lost: "alice"},
		"a conflict in the same file": {edit: func(f files) { f.bob.write("peers.yaml", []byte(peersYAML("call", f.dave)+conflict)) }, lost: "alice"},
		"a conflict in parley.yaml":   {edit: func(f files) { f.bob.configure("ca: [ca.pem]\npeers:\n%s", conflict) }, lost: "carol"},
		"a grant, beside a conflict": {edit: func(f files) {
			f.bob.write("peers.yaml", []byte(peersYAML("other", f.alice)+strings.TrimPrefix(peersYAML("call", f.dave), "peers:\n")+conflict))
		}, narrow: "alice"},
		"peers.yaml is damaged": {edit: func(f files) {
			f.bob.write("peers.yaml", []byte("peers: ["))
			f.bob.configure("ca: [ca.pem]")
		}, lost: "carol"},
		"successors.json is damaged": {edit: func(f files) {
			f.bob.write("successors.json", []byte("{"))
			f.bob.write("peers.yaml", []byte(peersYAML("call", f.dave)))
		}, lost: "alice"},
		"a CA's file is gone": {edit: func(f files) {
			require.NoError(f.bob.t, os.Remove(f.bob.opts.Home.Path("ca.pem")))
			f.bob.configure("ca: [ca.pem]")
		}, lost: "carol"},
		"by command, beside a conflict": {edit: func(f files) {
			f.bob.write("peers.yaml", []byte(peersYAML("call", f.alice, f.dave)+conflict))
			require.NoError(f.bob.t, f.bob.api.RemovePeer(t.Context(), "alice"))
		}, lost: "alice"},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPair(t, "")
			f := files{p.alice, p.node("carol").start(), p.node("dave").start(), p.bob}
			cert, _ := newCertificate()
			f.bob.write("ca.pem", cert)
			f.bob.pin(f.dave, "call")
			f.bob.reconfigure("ca: [ca.pem]\n%s", peersYAML("call", f.carol))
			for _, n := range []*node{f.alice, f.carol, f.dave} {
				n.pin(f.bob)
				n.get("http://bob/").echo()
			}

			tt.edit(f)
			require.Error(t, f.bob.daemon.Reload())
			assert.NotEmpty(t, f.bob.problems())
			for _, n := range []*node{f.alice, f.carol, f.dave} {
				switch r := n.get("http://bob/"); n.Name {
				case tt.lost:
					r.refused(fault.IdentityFailed)
				case tt.narrow:
					r.refused(fault.PolicyViolation)
				default:
					r.echo()
				}
			}
		})
	}
}

func TestAGuardHoldsBesideAConflictOfPeers(t *testing.T) {
	p := newPair(t, "")
	p.bob.configure("routes: [{path: /, capability: admin}]\npeers: [{name: alice, jkt: %s}]", newForeignKey("Ed25519").jkt())
	require.Error(t, p.bob.daemon.Reload())
	p.alice.get("http://bob/").refused(fault.PolicyViolation)
}

func TestPeerRemoveFailsIfTheConfigurationStillTrustsThePeer(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"alice", "twin"} {
		alice, bob, _ := newSidecars(t)
		bob.Configure("peers: [{name: %s, aid: %q, allow: [call]}]", name, alice.Status.AID)
		assert.Contains(t, bob.Fails("peer_conflict", "peer", "remove", "alice"), "still trusted as the peer "+name)
	}
}

func TestARemovalBesideAConflictReachesEveryReplica(t *testing.T) {
	t.Parallel()
	s := newReplicaSet(t, 2, redis.Start(t).URL())
	carol, dave := s.guest("carol"), s.guest("dave")
	s.agreeOn("carol", "dave")
	text := fmt.Sprintf("peers:\n  - {name: dave, aid: %[1]q, allow: [call]}\n  - {name: twin, aid: %[1]q}\n", dave.aid)
	require.NoError(t, os.WriteFile(s.replicas[0].Home+"/peers.yaml", []byte(text), 0o600))
	s.agreeOn("dave")
	s.refuses(carol, fault.PeerUnknown, getRoot)
	s.serves(dave)
}

// pinSilentPeers pins peers that accept a connection and then say nothing. Their names sort first.
func (n *node) pinSilentPeers(count int) {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	n.t.Cleanup(func() { listener.Close() })
	text := "peers:\n"
	for i := range count {
		text += fmt.Sprintf("  - {name: a%d, aid: %q, endpoints: ['http://%s']}\n", i, n.stranger().aid, listener.Addr())
	}
	n.reconfigure("%s", text)
}

func TestSilentPeersDelayNoOther(t *testing.T) {
	const silent = 100
	c := newTokenCast(t, keys.Ed25519, "")
	c.trustAlice(func(p *localapi.Peer) { p.Endpoints = nil }) // so carol cannot ask
	bobs, _ := c.chain()
	c.alice.pinSilentPeers(silent)

	diagnosed := make(chan *localapi.Diagnosis, 1)
	go func() { diagnosed <- must(c.alice.api.Doctor(t.Context())) }()
	result := c.alice.revokes(bobs)
	assert.Equal(t, []string{"carol"}, result.Told)
	assert.Len(t, result.Unreached, silent)
	c.bob.uses(bobs, "/search").refusedByAIP(fault.AIPKeyRevoked)

	diagnosis := <-diagnosed
	assert.Equal(t, fault.Unreachable, findings(t, diagnosis, nil)["peers"])
	assert.Contains(t, fmt.Sprint(diagnosis.Checks), fmt.Sprintf("%d of %d peers failed the handshake", silent, silent+1))
}

func TestADelegatorsNoticeIsRetried(t *testing.T) {
	c := newTokenCast(t, keys.Ed25519, "")
	c.carol.put(c.bob.asPeer())
	_, first := c.chain()
	_, second := c.chain()
	c.carol.stop()
	for _, token := range []string{first, second} {
		assert.Equal(t, []string{"carol"}, c.bob.revokes(token).Unreached)
	}
	c.bob.stop()
	c.carol.start()
	c.dave.uses(first, "/search").echo()

	c.bob.start()
	eventually(t, "carol is told", func() bool { return c.dave.uses(second, "/search").Status != http.StatusOK })
	for _, token := range []string{first, second} {
		c.dave.uses(token, "/search").refusedByAIP(fault.AIPKeyRevoked)
	}
}
