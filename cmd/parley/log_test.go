package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/localapi"
)

func TestALogLineSaysWhatWasDecided(t *testing.T) {
	for want, d := range map[string]localapi.Decision{
		"allow  from bob  POST /mcp (tools/call search)": {Event: audit.EventCall, Peer: "bob", Method: "POST", Path: "/mcp", Operation: "tools/call search"},
		"allow  from bob  rotation to aid:new":           {Event: audit.EventRotation, Peer: "bob", Caller: "aid:new"},
		"allow  from -  GET /card":                       {Event: audit.EventCall, Method: "GET", Path: "/card"},
		"note   from bob  attribution_decision GET /  tier anonymous, signature failed with jwt_invalid": {
			Event: audit.EventAttribution, Peer: "bob", Method: "GET", Path: "/",
			Attribution: &localapi.Attribution{ResolvedTier: "anonymous", SignatureErrorCode: "jwt_invalid"},
		},
	} {
		var out strings.Builder
		d.Decision, d.Direction = "allow", audit.In
		require.NoError(t, showDecision(&output{stdout: &out}, d))
		assert.Contains(t, out.String(), " "+want+"\n")
	}
}

func TestAHintDoesNotRepeatTheDetail(t *testing.T) {
	var out strings.Builder
	(&output{stderr: &out}).fail(&localapi.Error{Code: "x", Detail: "Sign anew.", Remedy: "Sign anew."})
	assert.Equal(t, "parley: x: Sign anew.\n", out.String())
}
