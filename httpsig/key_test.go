package httpsig

import (
	"encoding/json"
	"net/http"
	"net/url"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/wire/sfv"
)

func botHeader(covered, agent string) http.Header {
	return http.Header{
		"Signature": {"sig1=:AAAA:"}, "Signature-Agent": {agent},
		"Signature-Input": {"sig1=(" + covered + `);keyid="k";expires=1;tag="web-bot-auth"`},
	}
}

func TestSignatureAgentVectors(t *testing.T) {
	var cases []struct {
		Header  string
		Entries []struct{ URI, Type string }
	}
	require.NoError(t, json.Unmarshal(testenv.Vector(t, "httpsig/web-bot-auth/web_bot_auth_signature_agent_v1.json"), &cases))
	require.NotEmpty(t, cases)
	for _, c := range cases {
		for _, covered := range []string{`"signature-agent"`, `"signature-agent";key="sig1"`} {
			_, key, err := Select(botHeader(covered, c.Header))
			require.NoError(t, err)
			assert.Equal(t, &Key{Scheme: SchemeWebBotAuth, URL: c.Entries[0].URI, Document: c.Entries[0].Type, ID: "k"}, key)
		}
	}
}

func TestSelectOnWebBotAuthVectors(t *testing.T) {
	selected := 0
	for _, name := range []string{"v1", "v2"} {
		var cases []struct {
			Key       map[string]any
			Signature string
			URL       string `json:"target_url"`
			Input     string `json:"signature_input"`
			Agent     string `json:"signature_agent"`
		}
		require.NoError(t, json.Unmarshal(testenv.Vector(t, "httpsig/web-bot-auth/web_bot_auth_architecture_"+name+".json"), &cases))
		for _, c := range cases {
			h := http.Header{"Signature": {c.Signature}, "Signature-Input": {c.Input}, "Signature-Agent": {c.Agent}}
			s, key, err := Select(h)
			if c.Agent == "" {
				require.ErrorIs(t, err, fault.InvalidInput)
				continue
			}
			require.NoError(t, err)
			assert.Equal(t, "https://signature-agent.test", key.URL)
			u := must(url.Parse(c.URL))
			_, err = s.Verify(&Request{"GET", u.Scheme, u.Host, u.Path, h}, verifierOf(t, c.Key, s.Alg))
			require.NoError(t, err)
			selected++
		}
	}
	assert.Equal(t, 4, selected)
}

func TestOnlyTheSignedAgentCounts(t *testing.T) {
	const two = `sig1="https://a.test", b="https://b.test"`
	for covered, want := range map[string]string{`"signature-agent"`: "https://a.test", `"signature-agent";key="b"`: "https://b.test"} {
		_, key, err := Select(botHeader(covered, two))
		require.NoError(t, err)
		assert.Equal(t, want, key.URL)
	}
	for _, c := range [][2]string{
		{`"@authority"`, two}, {`"signature-agent";key="c"`, two}, {`"signature-agent";key="agent"`, `"https://a.test"`},
		{`"signature-agent"`, `"https://a.test", "https://b.test"`}, {`"signature-agent"`, "sig1=7"}, {`"signature-agent"`, ""},
	} {
		_, _, err := Select(botHeader(c[0], c[1]))
		assert.NotEmpty(t, ErrorField(err), c)
	}
}

// Of what the vectors cover, a signer chooses only keys and strings.
func TestSerialisationVectors(t *testing.T) {
	checked := 0
	for _, file := range testenv.Vectors(t, "httpsig/structured-field-tests/serialisation-tests/*.json") {
		var cases []struct {
			Name     string
			Type     string `json:"header_type"`
			MustFail bool   `json:"must_fail"`
			Expected []any
		}
		require.NoError(t, json.Unmarshal(must(os.ReadFile(file)), &cases))
		for _, c := range cases {
			var err error
			switch first := c.Expected[0].(type) {
			case string:
				_, err = (&Params{Nonce: first}).appendTo(nil)
			default:
				continue
			case []any:
				if c.Type == "list" {
					first = first[1].([]any)[0].([]any) // a parameter
				}
				if !sfv.IsKey(first[0].(string)) {
					err = fault.InvalidInput
				}
			}
			checked++
			assert.Equal(t, c.MustFail, err != nil, c.Name)
		}
	}
	require.Greater(t, checked, 400)
}

func FuzzSelectKey(f *testing.F) {
	for _, member := range []string{`hwk;kty="OKP";crv="Ed25519";x="JrQLj5P_89iXES9-vFgrIy29clF9CC_oPPsw3c5D0bs"`, `jwt;jwt="a"`, `jwks_uri;id="a";dwk="b";kid="c"`, `x509;x5u="a";x5t=:AAAA:`} {
		f.Add(`"signature-key"`, "sig1="+member, "")
	}
	f.Add(`"signature-agent";key="a"`, "", `a="https://a.test";type=cimd`)
	f.Add(`"signature-agent"`, "", `"https://a.test"`)
	f.Fuzz(func(t *testing.T, covered, member, agent string) {
		h, field := botHeader(covered, agent), "signature-agent"
		if member != "" {
			h["Signature-Key"], field = []string{member}, "signature-key"
		}
		if s, _, err := Select(h); err == nil {
			require.Contains(t, s.Fields(), field)
		} else {
			require.NotEmpty(t, ErrorField(err), err)
		}
	})
}
