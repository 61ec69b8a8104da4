package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/localapi"
)

func failedSteps(e *localapi.Explanation) string {
	var names []string
	for _, step := range e.Steps {
		if step.Outcome == "failed" {
			names = append(names, step.Name+":"+step.Code)
		}
	}
	return strings.Join(names, " ")
}

func TestExplainAgreesWithTheListener(t *testing.T) {
	o, key := newOutside(t, outsideRoutes), newForeignKey("")
	s := o.discovered(key)
	post := func(s outsider, edits ...func(*request, *httpsig.Params)) *request {
		return s.signed(http.MethodPost, "/proved", "5", edits...)
	}
	covering := func(components ...string) func(*request, *httpsig.Params) {
		return func(_ *request, p *httpsig.Params) { p.Components = components }
	}
	sound := post(s)
	explain := func(req *request, at time.Time) *localapi.Explanation {
		return must(o.bob.api.Explain(t.Context(), localapi.SavedRequest{Request: req.described(), At: at}))
	}
	e := explain(sound, time.Time{})
	assert.True(t, e.Valid)
	assert.Equal(t, outsideURL, e.Signer)
	assert.Equal(t, string(must(must(httpsig.Parse(sound.header))[0].Base(s.asSigned(sound)))), e.Base)
	altered := post(s)
	altered.body = "6"
	s.send(sound).echo()

	for _, c := range []struct {
		failed string
		req    *request
	}{
		{"clock:clock_skew", post(s, createdIn(time.Hour))},
		{"coverage:invalid_input", post(s, covering("@method", "@target-uri", "signature-key"))},
		{"coverage:invalid_input", post(s, covering("@method"))},
		{"digest:digest_mismatch", altered},
		{"key:invalid_jwt", post(o.keyed(key, `jwt;jwt="x"`))},
		{"signature:invalid_signature", &request{http.MethodPut, sound.target, sound.body, sound.header}},
		{"replay:REPLAY_DETECTED", sound},
	} {
		e := explain(c.req, time.Time{})
		assert.False(t, e.Valid)
		assert.Equal(t, c.failed, failedSteps(e))
		_, code, _ := strings.Cut(c.failed, ":")
		s.send(c.req).refused(fault.Code(code))
	}

	then, old := o.now(), post(o.selfSigned(key))
	o.advance(time.Hour)
	assert.Equal(t, "clock:signature_expired key:expired_jwt", failedSteps(explain(old, time.Time{})))
	assert.True(t, explain(old, then).Valid)
	_, err := o.bob.api.Explain(t.Context(), localapi.SavedRequest{Request: s.request(http.MethodGet, "/", "").described()})
	assert.Contains(t, refusal(t, err, fault.SignatureInvalid), "neither Signature-Key")
}

func TestExplainCommand(t *testing.T) {
	t.Parallel()
	bob := sidecar.New(t, "bob").Configure("%s", outsideRoutes).Start("--upstream", newAgent(t).URL)
	c, file := newCaller(t, bob.Status, time.Now), filepath.Join(t.TempDir(), "request")
	req, then := c.signed(http.MethodPost, "/pay?to=carol", "5"), time.Now().Format(time.RFC3339)
	var saved bytes.Buffer
	require.NoError(t, c.build(req).Write(&saved))
	require.NoError(t, os.WriteFile(file, saved.Bytes(), 0o600))

	shown := bob.OK("verify", file)
	assert.Regexp(t, `(?s)Scheme: +jkt-jwt.*clock +passed.*replay +passed.*"@request-target": /pay\?to=carol\n`, shown)
	c.send(req).echo()
	assert.Contains(t, bob.Fails("REPLAY_DETECTED", "verify", file), "the replay step failed")
	bob.OK("verify", file, "--at", then)
	bob.Fails("invalid_signature", "verify", file, "--origin", "https://other.invalid")

	c.send(c.signed(http.MethodGet, "/", "", createdIn(time.Hour))).echo()
	log := bob.OK("log")
	assert.Contains(t, log, "attribution_decision POST /pay  tier software, signature verified\n")
	assert.Contains(t, log, "tier anonymous, signature failed with clock_skew: the signature was created")

	bob.Stop()
	assert.Regexp(t, `signature +passed\nreplay +skipped`, bob.OK("verify", file, "--at", then))
	r := bob.Run("verify", file, "--at", "2100-01-01T00:00:00Z", "--json")
	var e localapi.Explanation
	require.NoError(t, json.Unmarshal([]byte(r.Stdout), &e))
	assert.Equal(t, 1, r.Exit)
	assert.Equal(t, "clock:signature_expired key:expired_jwt", failedSteps(&e))
	bob.Fails("usage", "verify", file, "--at", "noon")
	bob.Fails("usage", "verify", filepath.Join(bob.Home, "parley.yaml"))
	bob.Fails("usage", "verify", file+".absent")
}

func TestCommandsShowAServersWarning(t *testing.T) {
	t.Parallel()
	service := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var message struct{ ID json.RawMessage }
		_ = json.NewDecoder(r.Body).Decode(&message)
		w.Header().Set(field.AttributionWarning, "who are you")
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"result":{}}`, message.ID)
	}))
	defer service.Close()
	alice, bob := sidecar.New(t, "alice").Start(), sidecar.New(t, "bob").Start("--upstream", service.URL)
	alice.Pin(bob)
	bob.Pin(alice, "--allow", "call")
	const shown = `the server warns: "who are you"`
	assert.Contains(t, alice.Run("call", "bob/").Stderr, shown)

	connect := alice.Command("mcp", "connect", "bob")
	connect.Stdin = strings.NewReader(`{"jsonrpc":"2.0","id":0,"method":"initialize"}` + "\n")
	assert.Contains(t, string(must(connect.CombinedOutput())), shown)
}
