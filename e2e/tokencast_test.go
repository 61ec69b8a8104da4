package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"

	reference "github.com/biscuit-auth/biscuit-go/v2"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/wire/biscuit"
	"github.com/parley-agents/parley/internal/wire/datalog"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

const toolRoutes = `routes:
  - {path: /search, capability: "tool:search"}
  - {path: /browse, capability: "tool:browse"}
  - {path: /admin, capability: admin}
  - {path: /costly, capability: "tool:search", cost: 0.25}
  - {path: /research, capability: "tool:search", domain: research}
  - {path: /audited, capability: "tool:search", require_aip: true}
  - {path: /public, access: open}
`

// A tokenCast is the story's four. carol serves toolRoutes and trusts only
// alice, for tool:*. The others know where carol is.
type tokenCast struct {
	*world
	alice, bob, carol, dave *node
	agent                   *agent
}

// newTokenCast takes the algorithm of all root keys, and more of carol's configuration.
func newTokenCast(t testing.TB, alg keys.Algorithm, carolsConfig string) tokenCast {
	c := tokenCast{world: newWorld(t), agent: newAgent(t)}
	rooted := func(name string) *node {
		n, root := c.node(name), must(keys.Generate(alg))
		must(keystore.In(n.opts.Home).CreateIdentity(name, must(identity.NewAID(root.Public())), root))
		return n
	}
	c.carol = rooted("carol").serving(c.agent.URL).configure("%s%s", toolRoutes, carolsConfig).start()
	c.alice, c.bob, c.dave = rooted("alice").start(), rooted("bob").start(), rooted("dave").start()
	for _, n := range []*node{c.alice, c.bob, c.dave} {
		n.put(c.carol.asPeer())
	}
	c.trustAlice(func(*localapi.Peer) {})
	return c
}

func (n *node) asPeer() localapi.Peer {
	return localapi.Peer{Name: n.Name, AID: n.AID, AIP: n.AIP, Endpoints: n.Endpoints}
}

// trustAlice replaces carol's entry for alice with an edit of the first one.
func (c tokenCast) trustAlice(edit func(*localapi.Peer)) {
	peer := c.alice.asPeer()
	peer.Allow, peer.MayDelegate = []string{"tool:*"}, true
	edit(&peer)
	c.carol.put(peer)
}

// grants issues a token, by default for tool:*.
func (n *node) grants(to string, grant localapi.Grant) string {
	n.t.Helper()
	if grant.To = to; grant.Scope == nil {
		grant.Scope = []string{"tool:*"}
	}
	token, err := n.api.IssueToken(n.t.Context(), grant)
	require.NoError(n.t, err)
	return token.Token
}

func (n *node) tryPassing(token, to string, grant localapi.Grant) (*localapi.Token, error) {
	grant.Token, grant.To, grant.Context = token, to, "a subtask"
	return n.api.DelegateToken(n.t.Context(), grant)
}

func (n *node) passes(token, to string, grant localapi.Grant) string {
	n.t.Helper()
	next, err := n.tryPassing(token, to, grant)
	require.NoError(n.t, err)
	return next.Token
}

// chain returns a new token from alice to bob, and its child for dave.
func (c tokenCast) chain() (bobs, daves string) {
	bobs = c.alice.grants(c.bob.AIP, localapi.Grant{})
	return bobs, c.bob.passes(bobs, c.dave.AIP, localapi.Grant{})
}

// A tokenCarrier is a socket whose every call has a token.
type tokenCarrier struct {
	*localapi.Client
	token string
}

func (c tokenCarrier) RoundTrip(req *http.Request) (*http.Response, error) {
	req.Header.Set(field.Token, c.token)
	return c.Client.RoundTrip(req)
}

// uses calls carol with a token.
func (n *node) uses(token, path string) reply {
	n.t.Helper()
	return send(n.t, tokenCarrier{n.api, token}, newRequest(n.t, http.MethodGet, "http://carol"+path, ""))
}

// refusedByAIP requires the status, body and challenge that AIP prescribes.
func (r reply) refusedByAIP(code fault.Code, about ...any) {
	r.t.Helper()
	r.refused(code, about...)
	status, challenge := http.StatusUnauthorized, "AIP"
	if code == fault.AIPScopeInsufficient || code == fault.AIPBudgetExceeded || code == fault.AIPDepthExceeded {
		status, challenge = http.StatusForbidden, ""
	}
	require.Equal(r.t, status, r.Status)
	require.Equal(r.t, challenge, r.Header.Get("WWW-Authenticate"))
	require.Equal(r.t, "application/json", r.Header.Get("Content-Type"))
	var body map[string]map[string]string
	require.NoError(r.t, json.Unmarshal([]byte(r.Body), &body))
	require.NotEmpty(r.t, body["error"]["message"])
	require.Equal(r.t, map[string]map[string]string{"error": {"code": string(code), "message": body["error"]["message"]}}, body)
}

func (c *caller) asSigner() delegation.Signer {
	return delegation.Signer{ID: must(identity.NewAIP(c.root.Public())), Key: c.root}
}

func (c *caller) aipID() string { return c.asSigner().ID.String() }

// coveredField is an edit that adds a field under the signature.
func coveredField(name, value string) func(*request, *httpsig.Params) {
	return func(req *request, p *httpsig.Params) {
		req.header.Set(name, value)
		p.Components = append(p.Components, strings.ToLower(name))
	}
}

// uses makes a signed call with a token.
func (c *caller) uses(token, path string, edits ...func(*request, *httpsig.Params)) reply {
	c.t.Helper()
	return c.send(c.signed(http.MethodGet, path, "", append(edits, coveredField(field.AIPToken, token))...))
}

// bears makes a call with a token and no signature.
func (c *caller) bears(token, path string) reply {
	c.t.Helper()
	req := c.request(http.MethodGet, path, "")
	req.header.Set(field.AIPToken, token)
	return c.send(req)
}

// appendBlock signs any Datalog onto a token, with none of a daemon's checks.
func (c *caller) appendBlock(token, source string) string {
	parent := must(biscuit.Parse(must(base64.URLEncoding.DecodeString(token))))
	return base64.URLEncoding.EncodeToString(must(parent.Append(c.root, must(datalog.Parse(source)))))
}

// issueWithUnsignedHop makes a token as the reference does: the hop from via
// to holder is an ordinary block, which names a delegator who signs nothing.
func (c *caller) issueWithUnsignedHop(via, holder string) string {
	fact := func(name string, term reference.Term) reference.Fact {
		return reference.Fact{Predicate: reference.Predicate{Name: name, IDs: []reference.Term{term}}}
	}
	builder := reference.NewBuilder(ed25519.NewKeyFromSeed(c.root.Seed()))
	for _, f := range []reference.Fact{
		fact("identity", reference.String(c.aipID())), fact("delegate", reference.String(via)), fact("right", reference.String("tool:search")),
		fact("max_depth", reference.Integer(3)), fact("expires", reference.Date(c.now().Add(time.Hour))),
	} {
		require.NoError(c.t, builder.AddAuthorityFact(f))
	}
	root := must(builder.Build())
	hop := root.CreateBlock()
	for name, value := range map[string]string{"delegator": via, "delegate": holder, "context": "a subtask"} {
		require.NoError(c.t, hop.AddFact(fact(name, reference.String(value))))
	}
	return base64.URLEncoding.EncodeToString(must(must(root.Append(rand.Reader, hop.Build())).Serialize()))
}
