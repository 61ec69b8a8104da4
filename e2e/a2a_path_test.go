package e2e

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
)

func TestAPlainRouteDoesNotReachA2AAsATenant(t *testing.T) {
	for routes, base := range map[string]string{
		"routes: [{path: /a2a, protocol: a2a}, {path: /}]":                  "/pub/a2a",
		"routes: [{path: /a2a, protocol: a2a}, {path: /pub, access: open}]": "/pub/a2a",
		"routes: [{path: /, protocol: a2a}, {path: /pub}]":                  "/pub",
	} {
		w, agent := newWorld(t), newTaskAgent(t)
		bob, dave := w.node("bob").serving(agent.URL).configure("%s", routes).start(), w.node("dave").start()
		dave.put(bob.asPeer())
		bob.pin(dave, "call")
		call := func(method, path string) reply {
			return send(t, dave.api, newRequest(t, method, "http://bob"+path, ""))
		}

		for _, target := range []string{"/tasks", "/tasks/task-1?historyLength=1", "/v1/Tasks/task-1", "/t%61sks/task-1", "/extendedAgentCard"} {
			call(http.MethodGet, base+target).refused(fault.PathAmbiguous, routes, target)
		}
		for _, target := range []string{"/message:send", "/tasks/task-1:cancel"} {
			call(http.MethodPost, base+target).refused(fault.PathAmbiguous, routes, target)
		}
		require.Empty(t, agent.received(), routes)

		call(http.MethodGet, base+"/notes").answered()
		require.Len(t, agent.received(), 1, routes)
	}
}
