package httpsig_test

import (
	"encoding/base64"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
)

func TestSignResponse(t *testing.T) {
	key, err := keys.Generate(keys.Ed25519)
	require.NoError(t, err)
	asked := &httpsig.Request{Scheme: "https", Authority: "Agent.example:443", Header: http.Header{"Content-Type": {"text/html"}}}
	reply := http.Header{"Content-Type": {"text/plain"}}
	sign := func(components ...string) error {
		return httpsig.SignResponse(reply, asked, key, httpsig.Params{Components: components, Created: time.Unix(1, 0)})
	}
	require.NoError(t, sign("@authority;req", "content-type"))
	value, err := base64.StdEncoding.DecodeString(strings.Split(reply.Get("Signature"), ":")[1])
	require.NoError(t, err)
	assert.True(t, key.Public().Verify([]byte(`"@authority";req: agent.example
"content-type": text/plain
"@signature-params": ("@authority";req "content-type");created=1`), value))
	assert.Len(t, asked.Header, 1)

	assert.ErrorIs(t, sign("@authority"), fault.InvalidInput)
	assert.ErrorIs(t, sign("content-type;req"), fault.InvalidInput)
	assert.ErrorIs(t, httpsig.Sign(asked, key, httpsig.Params{Components: []string{"@authority;req"}}), fault.InvalidInput)
}
