package inbound

import (
	"context"
	"io"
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
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/inbound/upstream"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/policy/owners"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/keys"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// A fixture is a Gate whose credentials, agent and log are fakes. It records which of them a call reaches.
type fixture struct {
	*Gate
	t     *testing.T
	alice keys.PublicKey

	reached []string
	logged  []audit.Entry
	sent    *upstream.Call
	// These make a step fail, or run in the middle of it.
	errProve, errAgent error
	whileReading       func()
	whileOpen          func(context.Context)
}

const routes = `upstream: http://127.0.0.1:1
routes:
  - {path: /search, capability: search}
  - {path: /admin, capability: admin}
  - {path: /mcp, protocol: mcp}
  - {path: /a2a, protocol: a2a, capability: search}
`

func newFixture(t *testing.T) *fixture {
	dir := home.Dir(t.TempDir())
	require.NoError(t, os.WriteFile(dir.ConfigFile(), []byte(routes), 0o600))
	db := must(store.Open(dir.StoreFile(), time.Now, nil))
	t.Cleanup(func() { db.Close() })
	s := &fixture{t: t, alice: must(keys.Generate(keys.Ed25519)).Public(), whileReading: func() {}, whileOpen: func(context.Context) {}}
	s.Gate = NewGate(Options{
		Trust: trust.NewCurrent(must(trust.Build(must(config.Load(dir.ConfigFile(), config.Flags{})), nil, identity.AID{}))), Replicas: new(reload.Loader),
		Prover: s, ReadBody: s.readBody, LookUp: s.lookUp, Owners: must(owners.Open(db, time.Now)), Log: s, Warn: func(error) {}, Now: time.Now,
	})
	s.allow("search", "tool:read")
	return s
}

// allow replaces what the caller, alice, may do.
func (s *fixture) allow(capabilities ...string) {
	peers := []config.Peer{{Name: "alice", JKT: s.alice.Thumbprint(), Allow: capabilities}}
	s.Trust.Store(must(trust.Build(s.Trust.Load().Config, peers, identity.AID{})))
}

func (*fixture) CatchUp(s *trust.Snapshot, _ *prove.Request) (*trust.Snapshot, error) { return s, nil }

func (s *fixture) Prove(context.Context, *trust.Snapshot, *prove.Request) (prove.Proof, error) {
	s.reached = append(s.reached, "prove")
	return prove.Proof{Caller: policy.Caller{Signer: &policy.Signer{ID: "urn:alice", Key: s.alice}}}, s.errProve
}

func (*fixture) ProveToken(context.Context, *trust.Snapshot, *prove.Request, aip.Carried, *prove.Proof) error {
	return fault.AIPTokenMalformed
}

func (*fixture) lookUp(_ context.Context, s *trust.Snapshot, _ *prove.Proof) (policy.Trust, prove.SignerRecord) {
	return policy.Trust{Peer: &policy.Peer{Name: "alice", Allow: s.ByName("alice").Entry.Allow}}, prove.SignerRecord{}
}

func (s *fixture) readBody(_ *trust.Snapshot, req *prove.Request, _ *policy.Identity, _ *prove.Signature) (*spool.Body, error) {
	s.reached = append(s.reached, "read")
	s.whileReading()
	return spool.Of(must(io.ReadAll(req.Body))), nil
}

func (s *fixture) Send(ctx context.Context, c *upstream.Call) (*http.Response, bool, error) {
	s.reached, s.sent = append(s.reached, "deliver"), c
	if s.errAgent != nil {
		return nil, false, s.errAgent
	}
	s.whileOpen(ctx)
	return &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Content-Type": {"application/json"}}, Body: io.NopCloser(strings.NewReader("{}"))}, true, nil
}

func (s *fixture) Record(e audit.Entry, err error) {
	if err != nil {
		e.Code = string(fault.CodeOf(err))
	}
	s.logged = append(s.logged, e)
}

func (*fixture) RecordAttribution(audit.Entry, *audit.Attribution) {}
func (*fixture) RecordEnd(context.Context, audit.Entry)            {}

// post makes a call, checks that it has exactly one line in the log, and returns the code of its refusal.
func (s *fixture) post(target, body string) fault.Code {
	s.reached, s.logged = nil, nil
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, target, strings.NewReader(body))
	r.Header.Set("Content-Type", "application/json")
	s.Handler(s).ServeHTTP(w, r)
	require.Len(s.t, s.logged, 1)
	require.Equal(s.t, w.Header().Get(problem.Header), s.logged[0].Code)
	return fault.Code(s.logged[0].Code)
}

func TestARefusalStopsACallAtTheEarliestStep(t *testing.T) {
	tool := func(name string) string {
		return `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"` + name + `"}}`
	}
	for name, c := range map[string]struct {
		target, body string
		errProve     error
		want         fault.Code
		reached      string
	}{
		"allowed":         {"/search", "{}", nil, "", "prove read deliver"},
		"ambiguous path":  {"/search/../admin", "{}", nil, fault.PathAmbiguous, ""},
		"bad credential":  {"/search", "{}", fault.TCTExpired, fault.TCTExpired, "prove"},
		"no capability":   {"/admin", "{}", nil, fault.PolicyViolation, "prove"},
		"no route":        {"/other", "{}", nil, fault.RouteUnknown, "prove"},
		"allowed tool":    {"/mcp", tool("read"), nil, "", "prove read deliver"},
		"forbidden tool":  {"/mcp", tool("write"), nil, fault.AIPScopeInsufficient, "prove read"},
		"unreadable body": {"/mcp", "{", nil, fault.MessageUnreadable, "prove read"},
	} {
		s := newFixture(t)
		s.errProve = c.errProve
		assert.Equal(t, c.want, s.post(c.target, c.body), name)
		assert.Equal(t, c.reached, strings.Join(s.reached, " "), name)
	}
}

func TestTheAgentGetsTheCallerThatWasDecidedOn(t *testing.T) {
	s := newFixture(t)
	require.Empty(t, s.post("/search?q=owls", "{}"))
	assert.Equal(t, "alice", s.sent.Caller.Peer)
	assert.Equal(t, "/search?q=owls", s.sent.Target)
	assert.Equal(t, "/search", s.logged[0].Path, "a query may hold a secret")
}

func TestACallIsDecidedOnTheTrustAfterItsBodyHasArrived(t *testing.T) {
	s := newFixture(t)
	s.whileReading = func() { s.allow("other") }
	assert.Equal(t, fault.PolicyViolation, s.post("/search", "{}"))
	assert.NotContains(t, s.reached, "deliver")
}

func TestAnOpenCallEndsWhenItsCallerLosesAGrant(t *testing.T) {
	s := newFixture(t)
	s.whileOpen = func(ctx context.Context) {
		s.allow("search", "tool:read", "more")
		assert.NoError(t, ctx.Err())
		s.allow("tool:read")
		assert.ErrorIs(t, context.Cause(ctx), fault.PolicyViolation)
	}
	_ = s.post("/search", "{}") // the reply was under way, so only the context shows the end
	assert.Contains(t, s.reached, "deliver")
	assert.Zero(t, s.Trust.OpenCalls())
}

func TestAContextIsKeptOnlyIfItsCallWasDelivered(t *testing.T) {
	const send = `{"jsonrpc":"2.0","id":1,"method":"message/send","params":{"message":{"messageId":"m","contextId":"c"}}}`
	s := newFixture(t)
	owned := func() bool {
		context, _, err := s.Owners.Find(policy.Context, "c")
		require.NoError(t, err)
		return context.Recorded
	}
	s.errAgent = fault.UpstreamUnreachable
	assert.Equal(t, fault.UpstreamUnreachable, s.post("/a2a", send))
	assert.False(t, owned())

	s.errAgent = nil
	assert.Empty(t, s.post("/a2a", send))
	assert.True(t, owned())
}

func TestVerifyTakesTheSameStepsAndDeliversNothing(t *testing.T) {
	s := newFixture(t)
	verify := func(target string) (http.Header, error) {
		return s.Verify(t.Context(), &prove.Request{Method: http.MethodGet, Target: target, Header: http.Header{}, Body: http.NoBody})
	}
	assert.Equal(t, "alice", must(verify("/search")).Get("Parley-Peer"))
	assert.Equal(t, []string{"prove", "read"}, s.reached)
	_, err := verify("/admin")
	assert.ErrorIs(t, err, fault.PolicyViolation)
	_, err = verify("/mcp")
	assert.ErrorIs(t, err, fault.RouteNeedsProxy)
}
