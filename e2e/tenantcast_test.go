package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/keys"
)

const mallConfig = `
tls: off
routes:
  - {path: /v1/agent, access: tenant}
  - {path: /v1/pay, access: tenant, covers: ["@method", "@query"], tags: [payer]}
  - {path: /open, access: open}
  - {path: /peers}
  - {path: /mcp, protocol: mcp, access: open}
  - {path: /a2a, protocol: a2a, access: open}
tenants:
  hosts: {Shop.example: acme, "books.example:8443": globex}
  keys:
    - {tenantId: acme, keyId: k1, status: ACTIVE, publicKeyBase64: %[1]q}
    - {tenantId: acme, keyId: old, status: REVOKED, publicKeyBase64: %[1]q}
    - {tenantId: globex, keyId: k1, status: ACTIVE, publicKeyBase64: %[2]q}
    - {tenantId: globex, keyId: g1, status: ACTIVE, publicKeyBase64: %[2]q}
`

// A mall is a node with the tenants acme and globex.
type mall struct {
	*node
	agent        *agent
	acme, globex *keys.PrivateKey
	config       string
}

func rawBase64(key *keys.PrivateKey) string {
	return base64.StdEncoding.EncodeToString(key.Public().Crypto().(ed25519.PublicKey))
}

func newMall(t testing.TB, moreConfig string) *mall {
	w := newWorld(t)
	m := &mall{agent: newAgent(t), acme: must(keys.Generate(keys.Ed25519)), globex: must(keys.Generate(keys.Ed25519))}
	m.config = fmt.Sprintf(mallConfig, rawBase64(m.acme), rawBase64(m.globex)) + moreConfig
	m.node = w.node("mall").serving(m.agent.URL).configure("%s", m.config).start()
	return m
}

// An order is a tenant's request, and how it is to be signed.
type order struct {
	httpsig.Request
	httpsig.Params
	body string
	key  *keys.PrivateKey
}

// order returns acme's signed request, which is the least that the profile allows unless it is edited.
func (m *mall) order(edits ...func(*order)) *order {
	now := m.now()
	o := &order{
		Request: httpsig.Request{Method: http.MethodPost, Scheme: "http", Authority: "shop.example", Target: "/v1/agent/verify", Header: http.Header{}},
		Params: httpsig.Params{
			Components: []string{"@authority", "@path"}, Created: now, Expires: now.Add(480 * time.Second),
			Nonce: rand.Text(), KeyID: "k1", Alg: "ed25519", Tag: "any",
		},
		key: m.acme,
	}
	for _, edit := range edits {
		edit(o)
	}
	require.NoError(m.t, httpsig.Sign(&o.Request, o.key, o.Params))
	return o
}

func withSignedBody(o *order) {
	o.body, o.Components = `{"owls":2}`, append(o.Components, "content-digest")
	o.Header.Set("Content-Digest", httpsig.ContentDigest(sha256.Sum256([]byte(o.body))))
}

func (o *order) to(t testing.TB, address string) *http.Request {
	req := newRequest(t, o.Method, "http://"+address+o.Target, o.body)
	req.Host, req.Header = o.Authority, o.Header.Clone()
	return req
}

func (m *mall) place(o *order) reply { return send(m.t, plainHTTP, o.to(m.t, m.Listen)) }

// refusedTenant is refused, in the tenant profile's shape.
func (r reply) refusedTenant(code fault.Code, about ...any) (d problem.Details) {
	r.t.Helper()
	r.refused(code, about...)
	require.Equal(r.t, problem.ContentType, r.Header.Get("Content-Type"))
	require.NoError(r.t, json.Unmarshal([]byte(r.Body), &d))
	require.Equal(r.t, string(code), d.ErrorCode)
	require.Equal(r.t, code.Status(), d.Status)
	require.Regexp(r.t, `^[0-9a-f]{32}$`, d.TraceID)
	require.NotContains(r.t, []string{d.Title, d.Detail, d.Instance}, "")
	return d
}
