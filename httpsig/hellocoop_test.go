package httpsig

import (
	"bytes"
	"encoding/json"
	"io"
	"os/exec"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/keys"
)

// hellocoopScript verifies our request, signs one of its own without sending
// it, and parses our Signature-Error values.
const hellocoopScript = `
const httpsig = require('@hellocoop/httpsig');
const job = JSON.parse(require('fs').readFileSync(0, 'utf8'));
(async () => {
  const result = await httpsig.verify({
    method: 'POST', authority: 'example.com', path: '/search', query: 'q=owls', headers: job.headers, body: 'body'});
  const {headers} = await httpsig.fetch('https://example.com/search?q=owls', {
    method: 'POST', body: 'body', headers: {'content-type': 'text/plain'}, dryRun: true,
    signingKey: job.key, signatureKey: {type: 'jkt_jwt', jwt: job.jwt},
    components: ['@method', '@authority', '@path', '@query', 'content-digest', 'signature-key']});
  job.errors.forEach(httpsig.parseSignatureError);
  console.log(JSON.stringify({verified: result.verified, issuer: result.jkt_jwt?.identityThumbprint, headers: Object.fromEntries(headers)}));
})();`

func TestHellocoopBothWays(t *testing.T) {
	node, dir := testenv.Program(t, "node"), testenv.Tool(t, "node")
	var errorFields []string
	for code := range errorTokens {
		if code != fault.ClockSkew {
			errorFields = append(errorFields, ErrorField(code.Errorf("%w", &coverageError{required: []string{"@path"}})))
		}
	}
	for _, alg := range []keys.Algorithm{keys.Ed25519, keys.ES256} {
		key := newKey(alg)
		r, p := call(key, time.Now())
		require.NoError(t, Sign(r, key, p))
		_, ours, err := Select(r.Header)
		require.NoError(t, err)
		var jwk object
		require.NoError(t, json.Unmarshal(must(key.Public().MarshalJSON()), &jwk))
		jwk["d"] = b64.Encode(key.Seed())

		peer := exec.CommandContext(t.Context(), node, "-e", hellocoopScript)
		peer.Dir, peer.Stdin = dir, bytes.NewReader(must(json.Marshal(object{"headers": r.Header, "key": jwk, "jwt": ours.JWT, "errors": errorFields})))
		out, err := peer.CombinedOutput()
		require.NoError(t, err, "%s", out)
		var reply struct {
			Verified bool
			Issuer   string
			Headers  map[string]string
		}
		require.NoError(t, json.Unmarshal(out, &reply), "%s", out)
		assert.True(t, reply.Verified)
		assert.Equal(t, must(ParseJKTJWT(ours.JWT)).Issuer, reply.Issuer)

		clear(r.Header)
		for name, value := range reply.Headers {
			r.Header.Set(name, value)
		}
		s, theirs, err := Select(r.Header)
		require.NoError(t, err)
		assert.NoError(t, s.Require("@query"))
		_, err = s.Verify(r, must(ParseJKTJWT(theirs.JWT)).Key.Verifier())
		require.NoError(t, err)
		digest := must(NewDigestVerifier(r.Header))
		must(io.WriteString(digest, "body"))
		require.NoError(t, digest.Verify())
	}
}
