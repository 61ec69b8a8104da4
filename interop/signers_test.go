package interop_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"math/big"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

// A signingJob is a request for node/signers.cjs or python/signers.py.
type signingJob struct {
	request
	Library string            `json:"library"`
	Scheme  string            `json:"scheme"`
	Key     map[string]string `json:"key"`
	PEM     string            `json:"pem"`
	Site    string            `json:"site"`
	Token   string            `json:"token"`
	// caller is whom the agent must be told of.
	caller string
}

// A lentKey is a private key in each form that a library may want.
type lentKey struct {
	public keys.PublicKey
	signer keys.Signer // nil for RSA
	jwk    map[string]string
	pem    string
}

func lendKey(t *testing.T, alg string) (k lentKey) {
	var private crypto.PrivateKey
	if alg == "PS512" {
		r := orFail(rsa.GenerateKey(rand.Reader, 2048))(t)
		private, k.public, k.jwk = r, orFail(orFail(keys.FromCrypto(r.Public()))(t).As(alg))(t), map[string]string{}
		for name, n := range map[string]*big.Int{"d": r.D, "p": r.Primes[0], "q": r.Primes[1], "dp": r.Precomputed.Dp, "dq": r.Precomputed.Dq, "qi": r.Precomputed.Qinv} {
			k.jwk[name] = b64.Encode(n.Bytes())
		}
	} else {
		key := orFail(keys.Generate(keys.Algorithm(alg)))(t)
		k.public, k.signer, k.jwk = key.Public(), key, map[string]string{"d": b64.Encode(key.Seed())}
		if private = ed25519.NewKeyFromSeed(key.Seed()); alg == "ES256" {
			private = orFail(ecdsa.ParseRawPrivateKey(elliptic.P256(), key.Seed()))(t)
		}
	}
	require.NoError(t, json.Unmarshal(orFail(k.public.MarshalJSON())(t), &k.jwk))
	k.jwk["kid"] = k.public.Thumbprint()
	k.pem = string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: orFail(x509.MarshalPKCS8PrivateKey(private))(t)}))
	return k
}

func orFail[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		require.NoError(t, err)
		return value
	}
}

// publishKeys serves an issuer's metadata, and at every other path its keys.
func publishKeys(t *testing.T, lent map[string]lentKey) *httptest.Server {
	var list []string
	for _, k := range lent {
		list = append(list, fmt.Sprintf(`{"kid":%q,%s`, k.jwk["kid"], orFail(k.public.MarshalJSON())(t)[1:]))
	}
	site := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, sigkey.AgentDocument) {
			fmt.Fprintf(w, `{"issuer":"https://%s","jwks_uri":"https://%[1]s/jwks.json"}`, r.Host)
		} else {
			fmt.Fprintf(w, `{"keys":[%s]}`, strings.Join(list, ","))
		}
	}))
	t.Cleanup(site.Close)
	return site
}

// name gives a job the token that its scheme needs, and the identity that it must prove.
func (j *signingJob) name(t *testing.T, key, root lentKey) {
	j.Key, j.PEM, j.caller = key.jwk, key.pem, sigkey.ThumbprintURN(key.public)
	header := jws.Header{Alg: "Ed25519", Typ: sigkey.AgentTokenType, Kid: root.jwk["kid"]}
	claims := map[string]any{"iss": j.Site, "sub": "aauth:bot@signer.example", "iat": time.Now().Unix(), "exp": time.Now().Unix() + 300, "cnf": map[string]any{"jwk": key.public}}
	switch j.Scheme {
	case "hwk":
	case "jkt-jwt":
		j.Token, j.caller = orFail(httpsig.IssueJKTJWT(root.signer, key.public, time.Now(), time.Hour))(t), sigkey.ThumbprintURN(root.public)
	case "jwt":
		claims["dwk"] = sigkey.AgentDocument
		j.Token = orFail(jws.Sign(root.signer, header, claims))(t)
	case "neotoma":
		j.Token = orFail(jws.Sign(key.signer, jws.Header{Alg: jws.LegacyAlg(key.public), Typ: sigkey.AgentTokenType}, claims))(t)
	default:
		j.caller = j.Site
	}
}

func TestParleyVerifiesEachLibrary(t *testing.T) {
	lent := map[string]lentKey{"root": lendKey(t, "Ed25519"), "Ed25519": lendKey(t, "Ed25519"), "ES256": lendKey(t, "ES256"), "PS512": lendKey(t, "PS512")}
	site, agent := publishKeys(t, lent), sidecar.NewAgent(t)
	ca := writeFile(t, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: site.Certificate().Raw}))
	bob := sidecar.New(t, "bob").
		Configure("tls: off\nca: [%q]\nprivate_hosts: [127.0.0.1]\nroutes: [{path: /, access: open, min_tier: software}]", ca).Start("--upstream", agent.URL)

	for _, c := range []struct{ library, venv, schemes, algs string }{
		{"hellocoop", "", "hwk jkt-jwt jwt neotoma jwks_uri", "Ed25519 ES256"},
		{"hellocoop-1", "", "hwk jkt-jwt jwt neotoma jwks_uri", "Ed25519 ES256"},
		{"web-bot-auth", "", "bot-string bot-member", "Ed25519 PS512"},
		{"http-message-signatures", "", "bot-string bot-member", "Ed25519 ES256 PS512"},
		{"aauth-signing", "python-httpsig", "hwk jkt-jwt jwt jwks_uri", "Ed25519 ES256"},
		{"aauth", "python-httpsig", "jwt", "Ed25519 ES256"},
		{"pyhms", "python-httpsig", "bot-string jwks_uri", "Ed25519 ES256 PS512"},
		{"regent", "python-regent", "bot-string jwt", "Ed25519"},
	} {
		t.Run(c.library, func(t *testing.T) {
			t.Parallel()
			var jobs []signingJob
			for scheme := range strings.FieldsSeq(c.schemes) {
				for alg := range strings.FieldsSeq(c.algs) {
					url := bob.URL() + "/" + c.library + "/" + scheme
					for _, r := range []request{{Method: http.MethodGet, URL: url + "?q=owls"}, {Method: http.MethodPost, URL: url, Body: "hoot"}} {
						job := signingJob{request: r, Library: c.library, Scheme: scheme, Site: site.URL}
						job.name(t, lent[alg], lent["root"])
						jobs = append(jobs, job)
					}
				}
			}
			for i, headers := range signJobs(t, c.venv, jobs) {
				jobs[i].Headers = headers
				t.Run(jobs[i].Scheme+" "+jobs[i].Key["alg"]+" "+jobs[i].Method, jobs[i].isVerified)
			}
		})
	}
}

func signJobs(t *testing.T, venv string, jobs []signingJob) (headers []map[string]string) {
	list := string(orFail(json.Marshal(jobs))(t))
	var cmd *exec.Cmd
	if venv == "" {
		cmd = node(t, "signers.cjs", list)
	} else {
		cmd = exec.CommandContext(t.Context(), testenv.Tool(t, venv, "bin", "python"), "-B", filepath.Join(testenv.Root(), "interop", "python", "signers.py"), list)
	}
	require.NoError(t, json.Unmarshal(output(t, cmd), &headers))
	require.Len(t, headers, len(jobs))
	return headers
}

func (j signingJob) isVerified(t *testing.T) {
	if j.Body != "" {
		assert.Equal(t, "digest_mismatch", j.altered(alterations["body"]).send(t).Code)
	}
	if j.Library != "web-bot-auth" { // which signs no path
		assert.Equal(t, "invalid_signature", j.altered(func(r *request) { r.URL = strings.Replace(r.URL, j.Library, "other", 1) }).send(t).Code)
	}
	told := j.send(t).echo(t).Header
	assert.Equal(t, j.caller, told.Get("Parley-Caller"))
	assert.Equal(t, "software", told.Get("Parley-Tier"))
	assert.Equal(t, j.Scheme == "jwt", told.Get("Parley-Issuer") == j.Site)
	assert.Equal(t, "REPLAY_DETECTED", j.send(t).Code)
}
