package httpsig

import (
	"crypto/sha256"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/keys"
)

func verifierOf(t *testing.T, private map[string]any, alg string) *keys.Verifier {
	t.Helper()
	public := map[string]any{"alg": joseNames[alg]}
	for _, name := range []string{"kty", "crv", "x", "y", "n", "e"} {
		public[name] = private[name]
	}
	return must(keys.ParseJWK(must(json.Marshal(public)))).Verifier()
}

func TestRFC9421Examples(t *testing.T) {
	var file struct {
		Keys  map[string]struct{ JWK map[string]any }
		Cases []struct {
			Section, Label, KeyID, Alg string
			Valid                      bool
			Base                       string `json:"signature_base"`
			Message                    struct {
				Method, Target, Body string
				Headers              [][2]string
			}
		}
	}
	require.NoError(t, json.Unmarshal(testenv.Vector(t, "httpsig/rfc9421-appendix-b.json"), &file))
	require.NotEmpty(t, file.Cases)
	for _, c := range file.Cases {
		t.Run(c.Section, func(t *testing.T) {
			r := &Request{Method: c.Message.Method, Scheme: "https", Target: c.Message.Target, Header: http.Header{}}
			for _, line := range c.Message.Headers {
				r.Header.Add(line[0], line[1])
			}
			r.Authority = r.Header.Get("Host")
			s := must(Parse(r.Header))[0]
			assert.Equal(t, []string{c.Label, c.KeyID}, []string{s.Label, s.KeyID})
			base, err := s.Base(r)
			if r.Method == "" {
				require.ErrorIs(t, err, fault.InvalidInput, "a response is refused")
				require.ErrorContains(t, err, "@status")
				return
			}
			require.NoError(t, err)
			if c.Valid {
				assert.Equal(t, c.Base, string(base))
			}
			if c.Alg == "hmac-sha256" {
				require.ErrorIs(t, checkAlg(c.Alg, newKey(keys.Ed25519).Public()), fault.UnsupportedAlgorithm)
				return
			}
			_, err = s.Verify(r, verifierOf(t, file.Keys[c.KeyID].JWK, c.Alg))
			assert.Equal(t, c.Valid, err == nil, err)
			if r.Header.Get("Content-Digest") != "" {
				digest := must(NewDigestVerifier(r.Header))
				must(io.WriteString(digest, c.Message.Body))
				require.NoError(t, digest.Verify())
			}
			if c.Valid && c.Alg == "ed25519" { // deterministic, so signing gives the same bytes
				want := r.Header.Clone()
				p := Params{Label: s.Label, Created: s.Created, KeyID: s.KeyID}
				for _, c := range s.components {
					p.Components = append(p.Components, c.name)
				}
				require.NoError(t, Sign(r, must(keys.ParsePrivate(must(json.Marshal(file.Keys[c.KeyID].JWK)))), p))
				assert.Equal(t, want, r.Header)
			}
		})
	}
}

func TestWebBotAuthVectors(t *testing.T) {
	for _, name := range []string{"v1", "v2"} {
		var cases []struct {
			Key       map[string]any
			Signature string
			URL       string `json:"target_url"`
			Input     string `json:"signature_input"`
			Agent     string `json:"signature_agent"`
		}
		require.NoError(t, json.Unmarshal(testenv.Vector(t, "httpsig/web-bot-auth/web_bot_auth_architecture_"+name+".json"), &cases))
		require.NotEmpty(t, cases)
		for _, c := range cases {
			u := must(url.Parse(c.URL))
			r := &Request{"GET", u.Scheme, u.Host, u.Path, http.Header{
				"Signature": {c.Signature}, "Signature-Input": {c.Input}, "Signature-Agent": {c.Agent},
			}}
			s := must(Parse(r.Header))[0]
			_, err := s.Verify(r, verifierOf(t, c.Key, s.Alg))
			assert.NoError(t, err, c.Input)
		}
	}
}

func TestDirectoryResponseVector(t *testing.T) {
	var cases []struct {
		Key     map[string]any `json:"public_key"`
		Base    string         `json:"signature_base"`
		Request struct {
			URL string `json:"target_url"`
		}
		Response struct {
			Headers map[string]string
			Body    string
		}
	}
	require.NoError(t, json.Unmarshal(testenv.Vector(t, "httpsig/web-bot-auth/web_bot_auth_directory_response_v1.json"), &cases))
	require.NotEmpty(t, cases)
	for _, c := range cases {
		u := must(url.Parse(c.Request.URL))
		r := &Request{"GET", u.Scheme, u.Host, u.Path, http.Header{}}
		for name, value := range c.Response.Headers {
			r.Header.Set(name, value)
		}
		s := must(Parse(r.Header))[0]
		s.ofResponse = true // as SignResponse has it
		assert.Equal(t, c.Base, string(must(s.Base(r))))
		_, err := s.Verify(r, verifierOf(t, c.Key, s.Alg))
		assert.NoError(t, err)
		assert.Equal(t, r.Header.Get("Content-Digest"), ContentDigest(sha256.Sum256([]byte(c.Response.Body))))
	}
}
