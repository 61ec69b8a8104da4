package e2e

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
	"github.com/parley-agents/parley/manifest"
	"github.com/parley-agents/parley/transport"
)

// A caller is a key that talks to one daemon's listener, with no daemon of its own.
type caller struct {
	t         testing.TB
	now       func() time.Time
	root, key *keys.PrivateKey
	aid       identity.AID
	// extensions go in its hello.
	extensions map[string]json.RawMessage
	// tct is set by shakeHands.
	tct *handshake.TCT

	receiver identity.AID
	// public is the origin that signatures name, and listener where they are sent.
	public, listener origin.Origin
	wire             *http.Transport
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newCaller(t testing.TB, to localapi.Status, now func() time.Time) *caller {
	c := &caller{
		t: t, now: now, root: must(keys.Generate(keys.Ed25519)), key: must(keys.Generate(keys.Ed25519)),
		receiver: must(identity.ParseAID(to.AID)),
		public:   must(origin.Parse(to.Endpoints[0])), listener: must(origin.New("https", to.Listen)),
	}
	c.aid = must(identity.NewAID(c.root.Public()))
	c.wire = transport.NewRoundTripper(transport.Trust{Key: c.receiver.Key(), Now: now})
	t.Cleanup(c.wire.CloseIdleConnections)
	return c
}

func (c *caller) rootedIn(root *keys.PrivateKey) *caller {
	c.root, c.aid = root, must(identity.NewAID(root.Public()))
	return c
}

// stranger returns a caller that n has not pinned.
func (n *node) stranger() *caller { return newCaller(n.t, n.Status, n.now) }

// guest returns a caller that n has pinned, and that holds a TCT.
func (n *node) guest(name string, allow ...string) *caller {
	c := n.stranger()
	n.put(localapi.Peer{Name: name, AID: c.aid.String(), Allow: allow})
	c.shakeHands()
	return c
}

func (c *caller) document(path string) []byte {
	r := c.send(c.request(http.MethodGet, path, ""))
	require.Equal(c.t, http.StatusOK, r.Status)
	return []byte(r.Body)
}

func (c *caller) manifest() *manifest.Manifest {
	m, err := manifest.VerifyDocument(c.document(manifest.WellKnownPath), c.now())
	require.NoError(c.t, err)
	return m
}

func (c *caller) revocations() *handshake.RevocationList {
	list, err := handshake.VerifyRevocationList(c.document(handshake.RevocationListPath), c.receiver, c.now())
	require.NoError(c.t, err)
	return list
}

// hello begins a handshake, and sends nothing.
func (c *caller) hello() (*handshake.Initiator, []byte) {
	ours := must(manifest.Sign(manifest.Manifest{
		AID: c.aid, DisplayName: "caller", HandshakeEndpoint: "https://caller.invalid/hello",
		OfferedCapabilities: []string{"parley.peer"}, PublishedAt: c.now(), ExpiresAt: c.now().Add(time.Hour),
	}, c.root, rand.Reader))
	machine, hello, err := handshake.Initiate(handshake.Config{
		Signer: c.root, Manifest: ours, Now: c.now, Extensions: c.extensions,
		Policy: func(handshake.Peer) ([]string, bool) { return []string{"*"}, true },
	}, c.manifest())
	require.NoError(c.t, err)
	return machine, hello
}

// post sends a handshake message.
func (c *caller) post(message []byte) reply {
	req := c.request(http.MethodPost, tct.HelloPath, string(message))
	req.header.Set("Content-Type", "application/json")
	return c.send(req)
}

// envelope requires that a handshake goes on.
func (c *caller) envelope(r reply) *handshake.Envelope {
	c.t.Helper()
	require.Equal(c.t, http.StatusOK, r.Status, r.Body)
	return must(handshake.ParseEnvelope([]byte(r.Body), c.now()))
}

// failed requires AITP's form of refusal.
func (r reply) failed(code fault.Code, about ...any) {
	r.t.Helper()
	got, _, _ := handshake.ParseError([]byte(r.Body))
	require.Equal(r.t, string(code), got, "%v: %d %.300s", about, r.Status, r.Body)
	require.Equal(r.t, http.StatusBadRequest, r.Status)
}

func (c *caller) shakeHands() {
	machine, hello := c.hello()
	commit := must(machine.ConsumeAck(c.envelope(c.post(hello))))
	c.tct = must(machine.ConsumeCommitAck(c.envelope(c.post(commit)))).Held
}

// A request can be changed after it is signed, and sent any number of times.
type request struct {
	method, target, body string
	header               http.Header
}

func (*caller) request(method, target, body string) *request {
	return &request{method, target, body, http.Header{}}
}

// signed returns a call as a parley would make it, or without a TCT as any
// signer would. The edits come before the signature.
func (c *caller) signed(method, target, body string, edits ...func(*request, *httpsig.Params)) *request {
	req := c.request(method, target, body)
	params := httpsig.Params{
		Label: "sig", Created: c.now(), Nonce: rand.Text(),
		Components: []string{"signature-key", "@method", "@request-target", "@authority"},
	}
	if c.tct != nil {
		req.header.Set(field.TCT, c.tct.Token)
		req.header.Set(field.Receiver, c.receiver.String())
		params.Components = append(params.Components[:3], "x-aitp-tct", "parley-receiver")
	}
	if body != "" {
		req.header.Set("Content-Digest", httpsig.ContentDigest(sha256.Sum256([]byte(body))))
		params.Components = append(params.Components, "content-digest")
	}
	for _, edit := range edits {
		edit(req, &params)
	}
	jwt := must(httpsig.IssueJKTJWT(c.root, c.key.Public(), c.now().Truncate(time.Minute), time.Hour))
	req.header.Set("Signature-Key", httpsig.JKTJWTField(params.Label, jwt))
	require.NoError(c.t, httpsig.Sign(c.asSigned(req), c.key, params))
	return req
}

func (c *caller) asSigned(req *request) *httpsig.Request {
	return &httpsig.Request{Method: req.method, Scheme: c.public.Scheme, Authority: c.public.Authority, Target: req.target, Header: req.header}
}

// createdIn is an edit that shifts a signature's time.
func createdIn(d time.Duration) func(*request, *httpsig.Params) {
	return func(_ *request, p *httpsig.Params) { p.Created = p.Created.Add(d) }
}

func (c *caller) build(req *request) *http.Request {
	out := newRequest(c.t, req.method, c.listener.String(), "")
	out.URL, out.Header = c.listener.URL(req.target), req.header.Clone()
	if req.body != "" {
		out.Body, out.GetBody, out.ContentLength = io.NopCloser(strings.NewReader(req.body)), nil, int64(len(req.body))
	}
	return out
}

func (c *caller) send(req *request) reply {
	c.t.Helper()
	return send(c.t, c.wire, c.build(req))
}

func (c *caller) get(target string) reply { return c.send(c.signed(http.MethodGet, target, "")) }
