package main

import (
	"encoding/json"
	"encoding/xml"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

func TestMain(m *testing.M) {
	runRole()
	sidecar.Main(m)
}

func needRivals(t *testing.T) {
	testenv.Program(t, "nginx")
	for _, name := range []string{"python", "python-httpsig", "node"} {
		testenv.Tool(t, name)
	}
}

func TestEveryRowRuns(t *testing.T) {
	t.Parallel()
	needRivals(t)
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	manual := must(readPage("../docs/performance.md"))
	require.NoError(t, os.WriteFile(in("page.md"), []byte(manual.before+tableBegins+"stale\n"+tableEnds+manual.after), 0o600))

	args := strings.Fields("-rounds 1 -duration 5ms -stream 2 -peers 20")
	require.NoError(t, run(t.Context(), append(args, "-parley", sidecar.Binary(), "-json", in("out.json"), "-page", in("page.md")), io.Discard))

	var got report
	require.NoError(t, json.Unmarshal(must(os.ReadFile(in("out.json"))), &got))
	for _, row := range rows {
		assert.True(t, slices.ContainsFunc(got.Figures, func(f figure) bool { return f.Row == row.name }), row.name)
	}
	for _, f := range got.Figures {
		for _, s := range append(f.Rivals, f.Parley) {
			assert.Positive(t, s.Median, "%s: %s", f.Work, s.Name)
		}
	}
	assert.Equal(t, manual.before+tableBegins+got.table()+tableEnds+manual.after, string(must(os.ReadFile(in("page.md")))))
	chart := must(os.ReadFile(in("page.svg")))
	require.NoError(t, xml.Unmarshal(chart, new(struct{})))
	assert.NotRegexp(t, "NaN|Inf", string(chart))
}

func TestOnlyTheAgentsAnswerCounts(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		status int
		change func([]byte) []byte
		counts bool
	}{
		"whole":   {http.StatusOK, slices.Clone[[]byte], true},
		"refused": {http.StatusForbidden, slices.Clone[[]byte], false},
		"short":   {http.StatusOK, func(b []byte) []byte { return b[:len(b)-1] }, false},
		"changed": {http.StatusOK, func(b []byte) []byte { return append(slices.Clone(b[1:]), 0) }, false},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.WriteHeader(c.status)
			_, _ = w.Write(c.change(map[string][]byte{http.MethodPost: callBody, http.MethodGet: block}[r.Method]))
		}))
		client := must(dial("tcp", server.Listener.Addr().String(), 0))
		assert.Equal(t, c.counts, client.call(callRequest, callBody) == nil, name)
		assert.Equal(t, c.counts, client.download(1) == nil, name)
		client.Close()
		server.Close()
	}
}

// A verifier that accepted anything would be fast.
func TestEveryVerifierRefusesBadInput(t *testing.T) {
	t.Parallel()
	needRivals(t)
	forged := func() *httpsig.Request {
		request := newParty().post("https", "bob.example", "/notes", callBody)
		request.Target = "/other"
		return request
	}
	request := func() any { return requestInput(forged(), callBody) }
	token := func() any { return tokenInput(newParty().threeHopToken(newParty()), newParty()) }
	for want, turn := range map[string]func(*rig){
		"invalid_signature":         func(r *rig) { r.requestVerifier()(forged(), callBody) },
		"the signature was refused": func(r *rig) { r.library("", r.python("python-httpsig", "request")).on(request).turn(0) },
		"refused:":                  func(r *rig) { r.library("", r.node()).on(request).turn(0) },
		"TokenError":                func(r *rig) { r.library("", r.python("python", "token")).on(token).turn(0) },
	} {
		_, err := onRig(t.Context(), options{}, func(r *rig) []figure { turn(r); return nil })
		assert.ErrorContains(t, err, want)
	}
}

func TestRatiosAndTargets(t *testing.T) {
	got := results{}
	for name, rounds := range map[string][]float64{ours: {10, 40, 30}, "small": {20, 20, 60}, "large": {100, 100, 100}} {
		for _, v := range rounds {
			got[name] = append(got[name], sample{rate: v, latency: v})
		}
	}
	for want, f := range map[string]figure{
		"large 0.30× the speed (0.20–0.35) at least 0.8×: MISSED": got.compare("", rate, "small", "large").atLeast(0.8),
		"small 2.00× the speed (1.25–2.00) at least 2×: met":      got.compare("", latency, "large", "small").atLeast(2),
		"small 0.50× the time (0.50–1.25) at most 1.35×: met":     got.compare("", latency, "large", "small").atMost(1.35),
	} {
		assert.Equal(t, want, f.Rivals[0].Name+" "+f.ratio()+" "+f.verdict())
	}
	assert.Equal(t, "at most 25 MiB: MISSED", alone("", memory, 25.1).atMost(25).verdict())
	assert.Equal(t, "0.13 12.3 123 1,234,567", number(0.126)+" "+number(12.34)+" "+number(123.4)+" "+number(1234567))
}

func TestBadFlags(t *testing.T) {
	for args, want := range map[string]string{
		"-rows owls":                 `no row is named "owls"`,
		"-rounds 0":                  "above zero",
		"-rows idle -page x.md":      "every row",
		"-page ../README.md":         "must have the line",
		"-rows idle -parley /absent": "/absent",
	} {
		assert.ErrorContains(t, run(t.Context(), strings.Fields(args), io.Discard), want)
	}
}
