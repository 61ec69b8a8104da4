package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
)

func TestARouteWithAWildcardGuardsItsPaths(t *testing.T) {
	p := newPair(t, `routes: [{path: /}, {path: "/{tenant}/admin", capability: admin}]`)
	p.alice.get("http://bob/acme/reports").echo()
	p.alice.get("http://bob/acme/admin/users").refused(fault.PolicyViolation)
	p.alice.get("http://bob/acme/Admin").refused(fault.PathAmbiguous)
	p.bob.pin(p.alice, "admin")
	assert.Equal(t, "/acme/admin/users", p.alice.get("http://bob/acme/admin/users").echo().Target)
}

func TestAWildcardOpensNoHoleInAnotherGuard(t *testing.T) {
	const routes = `routes: [{path: /}, {path: /admin, capability: admin}, {path: /health, access: open}, {path: "/{tenant}/status", access: open}%s]`
	p := newPair(t, fmt.Sprintf(routes, ""))
	p.alice.get("http://bob/acme/status").echo()
	p.alice.get("http://bob/health/status").echo()
	p.alice.get("http://bob/admin/status").refused(fault.PathAmbiguous)
	p.bob.reconfigure(routes, ", {path: /admin/status}")
	p.alice.get("http://bob/admin/status").echo()
}

func TestAFileThatWasCutShortIsNotReloaded(t *testing.T) {
	p := newPair(t, "routes: [{path: /, capability: admin}]")
	for _, text := range []string{"null", "{}", "--- # none", "routes:", "routes: []"} {
		p.bob.write("parley.yaml", []byte(text))
		require.Error(t, p.bob.daemon.Reload(), text)
		p.alice.get("http://bob/").refused(fault.PolicyViolation, text)
	}
}

func TestConfigCheckWarnsOfAGuardThatDoesNothing(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"routes: [{path: /, covers: []}]":  "`covers` of the route / is empty",
		"p2p: {never_dial: []}":            "`p2p.never_dial` is empty",
		"routes: [{path: /$tenant/admin}]": "matches only the very text $tenant",
	} {
		assert.Contains(t, sidecar.New(t, "bob").Configure("%s", text).Run("config", "check").Stderr, want)
	}
	assert.Contains(t, sidecar.New(t, "bob").Run("config", "check", "--config", "").Stderr, "--config is empty")
}

func TestAnA2ARouteWithAWildcard(t *testing.T) {
	c := newA2ACast(t)
	c.bob.reconfigure(`routes: [{path: "/{agent}", protocol: a2a}]`)
	c.dave.asks(a2aMessage).answered()
	c.alice.asks(a2aCall{http.MethodGet, "/tasks/task-1", ""}).refused(fault.TaskUnknown)
	assert.Contains(t, c.dave.get("http://bob/.well-known/agent-card.json").Body, `/a2a"`)
	// The agent would read this as a path of task-1, where the route has the agent "tasks".
	c.alice.get("http://bob/tasks/task-1/pushNotificationConfigs/tasks").refused(fault.PathAmbiguous)
}

func TestAnEmptyConfigurationIsWarnedOf(t *testing.T) {
	t.Parallel()
	bob := sidecar.New(t, "bob").Configure("")
	assert.Contains(t, bob.Run("config", "check").Stderr, "warning: config_empty")
	assert.Contains(t, bob.OK("config", "check", "--json"), "config_empty")
	assert.Contains(t, bob.Run("doctor").Stdout, "config_empty")
	bob.Start()
	assert.Regexp(t, `\[WARN\].*parley.yaml is empty`, bob.Output())
	assert.Regexp(t, `warning +config +config_empty: .*parley.yaml is empty`, bob.OK("doctor"))
}

func TestConfigCheckRefusesWhatCannotWork(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		"routes:\n- path: /admin\n  capability:":                                           "line 3: capability: the value is blank",
		"routes: [{path: '/[^/]+/admin'}]":                                                 "/{tenant}/admin",
		"routes: [{path: '/*/admin'}]":                                                     "/{tenant}/admin",
		"routes: [{path: /{tenant}/admin}]":                                                "in quotes",
		"routes: [{path: '/:tenant/admin'}]":                                               "/{tenant}/admin",
		"url: https://a.example:8443\nservices: [{url: 'https://s.example', sign: aauth}]": "no port",
		"listen: 127.0.0.1:9000\nforward_auth: {proxy: nginx, listen: '127.0.0.1:9000'}":   "would both listen",
		"tenants: {keys: [{tenantId: a, keyId: k, status: ACTIVE, publicKeyBase64: O2onvM62pC1io6jQKm8Nc2UyFXcd4kOmOsBIoYtZ2ik}]}": "no host",
	} {
		assert.Contains(t, sidecar.New(t, "bob").Configure("%s", text).Fails("config_invalid", "config", "check"), want)
	}
}

func TestMCPOnAPlainRouteIsWarnedOf(t *testing.T) {
	t.Parallel()
	alice, bob, _ := newSidecars(t)
	alice.OK("call", "bob/rpc", "-d", a2aMessage.body)
	stranger := newCaller(t, bob.Status, time.Now)
	require.Equal(t, http.StatusUnauthorized, stranger.send(stranger.request(http.MethodPost, "/mcp", mcpRequest("tools/list", `{}`))).Status)
	assert.NotContains(t, bob.OK("doctor"), "mcp_unguarded")

	for range 2 {
		alice.OK("call", "bob/mcp", "-d", mcpRequest("tools/call", `{"name":"delete"}`))
	}
	assert.Regexp(t, "warning +config +mcp_unguarded: the route / .*`protocol: mcp`", bob.OK("doctor"))
	assert.Equal(t, 1, strings.Count(bob.OK("log"), "mcp_unguarded"))
	assert.Equal(t, 1, strings.Count(bob.Output(), "mcp_unguarded"))

	bob.Configure("routes: [{path: /}, {path: /mcp, protocol: mcp}]")
	eventually(t, "the warning ends", func() bool { return !strings.Contains(bob.OK("doctor"), "mcp_unguarded") })
}

func TestPeerAddSaysWhatItDidBeyondItsArguments(t *testing.T) {
	t.Parallel()
	alice, bob, _ := newSidecars(t)
	old, endpoint := alice.Status.AID, alice.URL()
	assert.NotContains(t, bob.OK("peer", "add", "alice", old, endpoint, "--allow", "call,tool:a", "--may-delegate", "--no-follow"), "dropped")
	assert.Contains(t, bob.OK("peer", "add", "alice", old, "--allow", "tool:*"),
		fmt.Sprintf("dropped: the endpoint %s; --allow call; --may-delegate; --no-follow\n", endpoint))

	alice.OK("key", "rotate")
	result := bob.Run("peer", "add", "alice", old, "--json")
	require.NotContains(t, result.Stdout, old)
	assert.Contains(t, result.Stderr, "its successor is pinned instead: "+strings.Fields(alice.OK("id"))[4])
	assert.Contains(t, result.Stderr, "dropped: --allow tool:*\n")
}
