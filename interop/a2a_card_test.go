package interop_test

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// sampleCards are the files of testdata/cards. Each has its own route.
var sampleCards = []struct {
	name      string
	speaksOld bool
	schemes   []string
}{
	{"new", false, []string{"aitp"}},
	{"old", true, []string{"aitp"}},
	{"new-secured", true, []string{"aitp", "bearer", "mtls", "oauth"}},
	{"old-secured", true, []string{"aitp", "key", "oauth", "oidc"}},
	{"javascript", false, []string{"aitp", "oauth"}},
}

// startCardAgent puts a sidecar before an agent that serves the sample cards,
// and answers a message with the name of the peer that sent it.
func startCardAgent(t *testing.T, suite string) *sidecar.Sidecar {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{name}/.well-known/agent-card.json", func(w http.ResponseWriter, r *http.Request) {
		http.ServeFile(w, r, filepath.Join(testenv.Root(), "testdata/cards", r.PathValue("name")+".json"))
	})
	mux.HandleFunc("POST /{name}", func(w http.ResponseWriter, r *http.Request) {
		var call struct {
			ID     json.RawMessage
			Method string
		}
		assert.NoError(t, json.NewDecoder(r.Body).Decode(&call))
		result := `{"message":{"messageId":"2","role":"ROLE_AGENT","parts":[{"text":%q}]}}`
		if call.Method == "message/send" {
			result = `{"kind":"message","messageId":"2","role":"agent","parts":[{"kind":"text","text":%q}]}`
		}
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"result":`+result+`}`, call.ID, r.Header.Get("Parley-Peer"))
	})
	agent := httptest.NewServer(mux)
	t.Cleanup(agent.Close)
	routes := ""
	for _, card := range sampleCards {
		routes += "\n  - {path: /" + card.name + ", protocol: a2a}"
	}
	return newSidecar(t, suite).Configure("tls: off\nupstream: %s\nroutes:%s\n", agent.URL, routes).Start()
}

func TestSDKsReadAndVerifyOurCards(t *testing.T) {
	type seen struct {
		Name, URL, Identity string
		Schemes             []string
		RefusesAltered      bool
	}
	eachSuite(t, func(t *testing.T, suite string) {
		bob := startCardAgent(t, suite)
		var urls []string
		for _, card := range sampleCards {
			urls = append(urls, bob.URL()+"/"+card.name)
		}
		for sdk, cmd := range map[string]*exec.Cmd{
			"Python 1.3": python(t, "a2a_card.py", append([]string{"verify"}, urls...)...),
			"JS 1.3":     node(t, "a2a_card.cjs", append([]string{"verify"}, urls...)...),
			"JS 0.3":     node(t, "a2a_card.cjs", append([]string{"read-0.3"}, urls...)...),
		} {
			var got []seen
			require.NoError(t, json.Unmarshal(output(t, cmd), &got))
			require.Len(t, got, len(sampleCards))
			for i, card := range sampleCards {
				want := seen{"Uggla Å 🦉 <&>", urls[i], bob.Status.AIP, card.schemes, sdk != "JS 0.3"}
				if sdk == "JS 0.3" && !card.speaksOld {
					want.URL = ""
				}
				assert.Equal(t, want, got[i], "%s, %s", sdk, card.name)
			}
		}
	})
}

func TestACardLeadsSDKsBackThroughParley(t *testing.T) {
	t.Parallel()
	alice, bob := sidecar.New(t, "alice").Start(), startCardAgent(t, "p256")
	alice.Pin(bob)
	bob.Pin(alice, "--allow", "call")
	forward := alice.Command("forward", "bob")
	stdout, err := forward.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, forward.Start())
	t.Cleanup(func() { _, _ = forward.Process.Kill(), forward.Wait() })
	base, err := bufio.NewReader(stdout).ReadString('\n')
	require.NoError(t, err)
	base = strings.TrimSpace(base)

	for _, cmd := range []*exec.Cmd{
		python(t, "a2a_card.py", "send", "http://bob", alice.Status.Socket),
		python(t, "a2a_card.py", "send", base+"/old-secured"),
		node(t, "a2a_card.cjs", "send", base),
		node(t, "a2a_card.cjs", "send-0.3", base+"/new-secured"),
	} {
		assert.JSONEq(t, `"alice"`, string(output(t, cmd)), cmd)
	}
}
