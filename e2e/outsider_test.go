package e2e

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/wire/attest/attesttest"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

// A foreignKey signs with any algorithm that parley verifies.
type foreignKey struct {
	private crypto.Signer
	alg     string
}

// foreignRSA is shared, since one takes long to make.
var foreignRSA = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })

func newForeignKey(alg string) foreignKey {
	switch alg {
	case "ES256":
		return foreignKey{attesttest.NewKey(), alg}
	case "ES384":
		return foreignKey{must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader)), alg}
	case "PS512", "RS256":
		return foreignKey{foreignRSA(), alg}
	}
	_, private, _ := ed25519.GenerateKey(nil)
	return foreignKey{private, "Ed25519"}
}

func (k foreignKey) Public() keys.PublicKey {
	return must(must(keys.FromCrypto(k.private.Public())).As(k.alg))
}

func (k foreignKey) Sign(message []byte) ([]byte, error) {
	sum256, sum384, sum512 := sha256.Sum256(message), sha512.Sum384(message), sha512.Sum512(message)
	switch k.alg {
	case "Ed25519":
		return k.private.Sign(nil, message, crypto.Hash(0))
	case "RS256":
		return k.private.Sign(rand.Reader, sum256[:], crypto.SHA256)
	case "PS512":
		return k.private.Sign(rand.Reader, sum512[:], &rsa.PSSOptions{SaltLength: 64, Hash: crypto.SHA512})
	}
	digest := map[string][]byte{"ES256": sum256[:], "ES384": sum384[:]}[k.alg]
	r, s, err := ecdsa.Sign(rand.Reader, k.private.(*ecdsa.PrivateKey), digest)
	return append(r.FillBytes(make([]byte, len(digest))), s.FillBytes(make([]byte, len(digest)))...), err
}

func (k foreignKey) jkt() string { return k.Public().Thumbprint() }

func (k foreignKey) jwk() (members map[string]string) {
	_ = json.Unmarshal(must(k.Public().MarshalJSON()), &members)
	return members
}

func (k foreignKey) jwt(header, claims foreignJSON) string {
	header["alg"] = k.alg
	input := b64.Encode(must(json.Marshal(header))) + "." + b64.Encode(must(json.Marshal(claims)))
	return input + "." + b64.Encode(must(k.Sign([]byte(input))))
}

type foreignJSON = map[string]any

// An outside is a web with one site, whose files the test writes, and bob, who verifies.
type outside struct {
	*web
	bob   *node
	agent *agent
	ca    *attesttest.CA
	files *sync.Map
}

const (
	outsideHost = "signer.agents.test"
	outsideURL  = "https://" + outsideHost
	// On /proved, a signature that fails is refused with its own code.
	outsideRoutes = "routes: [{path: /, access: open}, {path: /proved, access: open, min_tier: software}, {path: /peers}]\n"
	outsideRoots  = "signatures: {x509_roots: [ca.pem]}\n"
)

func newOutside(t testing.TB, config string) outside {
	o := outside{web: newWeb(t), agent: newAgent(t), ca: attesttest.NewCA(), files: new(sync.Map)}
	o.serve(outsideHost, o)
	o.bob = o.visitor("bob", config).serving(o.agent.URL)
	o.bob.write("ca.pem", o.ca.PEM())
	o.bob.start()
	return o
}

func (o outside) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if content, ok := o.files.Load(r.URL.RequestURI()); ok {
		_, _ = io.WriteString(w, content.(string))
	} else {
		http.NotFound(w, r)
	}
}

func (o outside) reconfigure(config string) {
	require.NoError(o.t, o.bob.configure("ca: [web.crt]\n%s", config).daemon.Reload())
}

// publish makes key the site's only one, as an issuer's and as a directory's.
func (o outside) publish(kid string, key foreignKey) {
	jwk := key.jwk()
	jwk["kid"] = kid
	set := string(must(json.Marshal(foreignJSON{"keys": []any{jwk}})))
	o.files.Store("/jwks.json", set)
	o.files.Store(sigkey.DirectoryPath, set)
	o.files.Store("/.well-known/aauth-agent.json", `{"issuer":"`+outsideURL+`","jwks_uri":"`+outsideURL+`/jwks.json"}`)
}

// An outsider signs calls to bob, and runs no parley.
type outsider struct {
	*caller
	signs foreignKey
	// field names its key, with this value.
	field, value string
	params       httpsig.Params
}

func (o outside) keyed(key foreignKey, member string, args ...any) outsider {
	return outsider{caller: o.bob.stranger(), signs: key, field: "signature-key", value: "sig=" + fmt.Sprintf(member, args...)}
}

func (o outside) hwk(key foreignKey) outsider {
	member, jwk := "hwk", key.jwk()
	for _, name := range slices.Sorted(maps.Keys(jwk)) {
		member += fmt.Sprintf(";%s=%q", name, jwk[name])
	}
	return o.keyed(key, "%s", member)
}

func (o outside) delegatedBy(root, key foreignKey) outsider {
	return o.keyed(key, "jkt-jwt;jwt=%q", root.jwt(foreignJSON{"typ": "jkt-s256+jwt", "jwk": root.jwk()}, foreignJSON{
		"iss": "urn:jkt:sha-256:" + root.jkt(), "iat": o.now().Unix(), "exp": o.now().Unix() + 3600, "cnf": foreignJSON{"jwk": key.jwk()},
	}))
}

const outsideSubject = "aauth:bot@" + outsideHost

// token returns the holder of an agent token that issuer signed. A nil claim is left out.
func (o outside) token(issuer, key foreignKey, changes foreignJSON) outsider {
	claims := foreignJSON{
		"iss": outsideURL, "sub": outsideSubject, "dwk": sigkey.AgentDocument,
		"iat": o.now().Unix(), "exp": o.now().Unix() + 3600, "cnf": foreignJSON{"jwk": key.jwk()},
	}
	maps.Copy(claims, changes)
	maps.DeleteFunc(claims, func(_ string, v any) bool { return v == nil })
	return o.keyed(key, "jwt;jwt=%q", issuer.jwt(foreignJSON{"typ": sigkey.AgentTokenType, "kid": "k1"}, claims))
}

func (o outside) vouched(key foreignKey) outsider {
	issuer := newForeignKey(key.alg)
	o.publish("k1", issuer)
	return o.token(issuer, key, nil)
}

func (o outside) selfSigned(key foreignKey) outsider {
	return o.token(key, key, foreignJSON{"dwk": nil, "exp": nil})
}

func (o outside) discovered(key foreignKey) outsider {
	o.publish("k1", key)
	return o.keyed(key, `jwks_uri;id=%q;dwk=%q;kid="k1"`, outsideURL, sigkey.AgentDocument)
}

// certified publishes a chain, leaf first.
func (o outside) certified(key foreignKey, chain ...*x509.Certificate) outsider {
	var text []byte
	for _, cert := range chain {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})...)
	}
	path, sum := "/"+rand.Text()+".pem", sha256.Sum256(chain[0].Raw)
	o.files.Store(path, string(text))
	s := o.keyed(key, "x509;x5u=%q;x5t=:%s:", outsideURL+path, base64.StdEncoding.EncodeToString(sum[:]))
	s.params.Alg = key.alg // a certificate's RSA key names none
	return s
}

func (o outside) bot(key foreignKey, agent string) outsider {
	o.publish(key.jkt(), key)
	params := httpsig.Params{KeyID: key.jkt(), Alg: key.alg, Tag: "web-bot-auth", Expires: o.now().Add(time.Hour)}
	return outsider{o.bob.stranger(), key, "signature-agent", agent, params}
}

// signed makes the edits before the signature.
func (s outsider) signed(method, target, body string, edits ...func(*request, *httpsig.Params)) *request {
	req, params := s.request(method, target, body), s.params
	params.Created, params.Nonce, params.Components = s.now(), rand.Text(), []string{"@method", "@authority", "@path", s.field}
	if req.header.Set(s.field, s.value); body != "" {
		req.header.Set("Content-Digest", httpsig.ContentDigest(sha256.Sum256([]byte(body))))
		params.Components = append(params.Components, "content-digest")
	}
	for _, edit := range edits {
		edit(req, &params)
	}
	require.NoError(s.t, httpsig.Sign(s.asSigned(req), s.signs, params))
	return req
}

func (s outsider) get(target string) reply { return s.send(s.signed(http.MethodGet, target, "")) }

// told returns the header that the agent gets with a call.
func (s outsider) told() http.Header {
	s.t.Helper()
	return s.get("/proved").echo().Header
}

// challenged requires a 401 with this code, and this token in Signature-Error.
func (r reply) challenged(code fault.Code, token string, about ...any) {
	r.t.Helper()
	r.refused(code, about...)
	require.Equal(r.t, http.StatusUnauthorized, r.Status, about)
	require.Regexp(r.t, "^error="+token+"(,|$)", r.Header.Get("Signature-Error"), about)
}

func (o outside) lastAttribution() (last localapi.Decision) {
	for d, err := range o.bob.api.Log(o.t.Context(), 0, false) {
		if require.NoError(o.t, err); d.Event == "attribution_decision" {
			last = d
		}
	}
	require.NotNil(o.t, last.Attribution)
	return last
}

func (r *request) described() localapi.Request {
	return localapi.Request{Method: r.method, URL: r.target, Headers: r.header, Body: []byte(r.body)}
}
