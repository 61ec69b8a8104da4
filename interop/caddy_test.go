package interop_test

import (
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

// startCaddy runs the manual's snippet over plain HTTP, with our addresses in it.
func startCaddy(t *testing.T, address string, bob *sidecar.Sidecar, agent *sidecar.Agent) {
	_, snippet, _ := strings.Cut(string(readFile(t, "../docs/forward-auth.md")), "```caddyfile\n")
	snippet, _, _ = strings.Cut(snippet, "```")
	snippet = strings.NewReplacer(
		"bob.example", "http://"+address, "127.0.0.1:8080", agent.URL, "127.0.0.1:8443", bob.Status.Listen, "127.0.0.1:8444", bob.Status.ForwardAuth,
	).Replace(snippet)
	file := writeFile(t, []byte("{\nadmin off\nauto_https off\npersist_config off\ndefault_bind 127.0.0.1\n}\n"+snippet))
	cmd := exec.Command(testenv.Tool(t, "caddy", "bin", "caddy"), "run", "--adapter", "caddyfile", "--config", file)
	cmd.Env = append(os.Environ(), "XDG_DATA_HOME="+t.TempDir(), "XDG_CONFIG_HOME="+t.TempDir())
	testenv.Serve(t, cmd, address)
}

func TestCaddyWithTheManualsSnippet(t *testing.T) {
	t.Parallel()
	agent, address := sidecar.NewAgent(t), testenv.FreeAddress(t)
	url := "http://" + address
	bob := sidecar.New(t, "bob").Configure(`
tls: off
url: %s
forward_auth: {proxy: caddy, listen: "127.0.0.1:0"}
routes: [{path: /}, {path: /open, access: open}]`, url).Start("--upstream", agent.URL)
	startCaddy(t, address, bob, agent)

	alice := sidecar.New(t, "alice").Start()
	alice.Pin(bob)
	bob.Pin(alice, "--allow", "call")
	echo := alice.Echo("bob/notes?q=1")
	assert.Equal(t, "alice /notes?q=1", echo.Header.Get("Parley-Peer")+" "+echo.Target)
	assert.Empty(t, echo.Header["Parley-Receiver"])
	alice.Fails(string(fault.BodyNotForwarded), "call", "bob/notes", "-d", "owls")

	for _, method := range []string{http.MethodGet, http.MethodPost} {
		open := request{method, url + "/open", map[string]string{"Parley-Identity": "root"}, ""}.send(t).echo(t)
		assert.Equal(t, method+" anonymous", open.Method+" "+open.Header.Get("Parley-Tier"))
		assert.Empty(t, open.Header["Parley-Identity"])
		for name, value := range map[string]string{"Parley-Peer": "root", "Parley-Grants": "*", "Parley_Caller": "root", "Connection": "Parley-Tier"} {
			got := request{method, url + "/open", map[string]string{name: value}, ""}.send(t)
			assert.EqualValues(t, fault.RequestInvalid, got.Code, "%s with %s: %s", method, name, got.Body)
		}
	}
}
