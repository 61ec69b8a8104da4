package e2e

import (
	"bufio"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/localapi"
)

func TestA2AHandOver(t *testing.T) {
	c := newA2ACast(t)
	for _, call := range []a2aCall{
		a2aMessage, a2aRPC("message/send", `{"message":{},"metadata":{"kept":"yes"}}`),
		{http.MethodPost, "/message:send", `{"message":{}}`}, {http.MethodPost, "/v1/message:send", `{"message":{}}`},
	} {
		c.alice.asks(call, field.Delegate, `context="find owls", scope="call tool:search", budget=0.25, ttl=60, max_depth=2`, "A2A-Version", "1.0").answered()
		token := c.handedOver()
		require.Len(t, token.Hops, 2)
		hop := token.Hops[1]
		require.Equal(t, []any{c.alice.AIP, c.bob.AIP, "find owls", "0.25", true}, []any{hop.Delegator, hop.Delegate, hop.Context, hop.BudgetUSD, hop.Signed})
		require.Equal(t, []string{"call", "tool:search"}, hop.Scope)
		require.WithinDuration(t, c.now().Add(time.Minute), hop.ExpiresAt, patience)
		got, _ := c.agent.last()
		require.Equal(t, "1.0", got.Header.Get("A2A-Version"))
		require.Equal(t, "proved", got.Header.Get("Parley-Delegation"))
		require.Empty(t, got.Header.Get(field.Delegate))
	}
	require.Contains(t, c.agent.received()[1].Body, `"kept":"yes"`)

	further := c.bob.passes(c.handedOver().Token, c.dave.AIP, localapi.Grant{})
	_, err := c.dave.tryPassing(further, c.alice.AIP, localapi.Grant{})
	refusal(t, err, fault.AIPDepthExceeded)
}

func TestA2AHopIsAddedToTheAgentsToken(t *testing.T) {
	c := newA2ACast(t)
	daves := c.alice.grants(c.dave.AIP, callScope)
	c.dave.asks(a2aMessage, field.Token, daves, field.Delegate, "in the header").answered()
	require.Equal(t, c.alice.AIP, c.handedOver().Issuer)

	// An agent that forwards all the metadata that it got.
	metadata := `"metadata":{"aip_token":"` + daves + `"}`
	for _, call := range []a2aCall{a2aRPC("SendMessage", `{"message":{`+metadata+`},`+metadata+`}`), a2aRPC("CancelTask", `{"id":"task-1",`+metadata+`}`)} {
		c.dave.asks(call, field.Delegate, "in the body").answered()
		require.Equal(t, "in the body", c.handedOver().Hops[1].Context)
		got, _ := c.agent.last()
		require.NotContains(t, got.Body, daves)
	}

	c.dave.asks(a2aMessage, field.Token, daves, field.Delegate, "scope=admin").refused(fault.AIPScopeInsufficient)
	c.dave.asks(a2aMessage, field.Delegate, "with nothing to give").refused(fault.AIPTokenMissing)
	c.dave.asks(a2aMessage, field.Delegate, "ttl=soon").refused(fault.RequestInvalid)
	c.dave.asks(a2aMessageWith("other"), field.Token, daves).refused(fault.AIPTokenMalformed)
	require.Len(t, c.agent.received(), 3)
}

func TestA2AStandingSetting(t *testing.T) {
	c := newA2ACast(t)
	bob := c.bob.asPeer()
	bob.Delegate = []string{"call", "tool:search"}
	c.alice.put(bob)

	c.alice.asks(a2aMessage).answered()
	require.Equal(t, bob.Delegate, c.handedOver().Hops[1].Scope)
	c.alice.asks(a2aGet).answered()
	c.alice.asks(a2aMessage, field.Token, c.alice.grants("", callScope)).answered()
	require.Equal(t, bob.Delegate, c.handedOver().Hops[1].Scope, "it narrows a wider token")
	c.alice.asks(a2aMessage, field.Delegate, `scope="call tool:email"`).refused(fault.AIPScopeInsufficient)

	own := c.alice.grants("bob", callScope)
	c.alice.asks(a2aMessageWith(own)).answered()
	require.Equal(t, own, c.handedOver().Token, "a token that ends at the peer needs no hop")
}

func TestA2ASenderNeedsTheReceiversCard(t *testing.T) {
	p := newPair(t, "")
	p.alice.asks(a2aMessage, field.Delegate, "scope=call").refused(fault.CardInvalid)
}

func TestA2ATokenOnlyInTheBody(t *testing.T) {
	c := newA2ACast(t)
	sender, thief := c.bob.stranger(), c.bob.stranger()
	held := c.alice.grants(sender.aipID(), callScope)
	chain := must(must(delegation.Parse(held)).Verify(delegation.VerifyOptions{}))
	token := must(chain.Delegate(sender.asSigner(), delegation.Grant{To: must(identity.ParseAIP(c.bob.AIP)), Context: "a task"}, c.now()))

	sender.asks(a2aMessage).refused(fault.AuthenticationRequired)
	sender.asks(a2aMessageWith("nonsense")).refused(fault.AIPTokenMalformed)
	sender.asks(a2aMessageWith(held)).refused(fault.AIPScopeInsufficient, "it does not end at bob")
	thief.asks(a2aMessageWith(token)).refused(fault.AIPSignatureInvalid)
	unsigned := sender.request(http.MethodPost, "/a2a", a2aMessageWith(token).body)
	unsigned.header.Set("Content-Type", "application/json")
	sender.send(unsigned).refused(fault.AIPSignatureInvalid)
	require.Empty(t, c.agent.received())

	sender.asks(a2aMessageWith(token)).answered()
	require.Equal(t, token, c.handedOver().Token)
}

func TestA2ANoOtherTokenReachesTheAgent(t *testing.T) {
	c := newA2ACast(t)
	good, other := c.alice.grants("bob", callScope), `{"aip_token":"`+c.dave.grants("bob", callScope)+`"}`
	for _, params := range []string{`{"message":{"metadata":` + other + `}}`, `{"message":{"parts":[{"data":` + other + `}]}}`} {
		c.alice.asks(a2aRPC("SendMessage", params)).refused(fault.AIPTokenMalformed)
		c.alice.asks(a2aRPC("SendMessage", params), field.Token, good).refused(fault.AIPTokenMalformed)
	}
	c.dave.asks(a2aMessage, field.Token, c.alice.grants(c.dave.AIP, callScope)).refused(fault.AIPScopeInsufficient, "it does not end at bob")
	c.alice.asks(a2aMessage, field.Delegate, "scope=tool:search").refused(fault.AIPScopeInsufficient, "the route needs call")
	require.Empty(t, c.agent.received())
}

func TestA2AUnreadableRequests(t *testing.T) {
	c := newA2ACast(t)
	for _, call := range []a2aCall{
		{http.MethodPost, "", "[" + a2aMessage.body + "]"},
		{http.MethodPost, "", `{"method":"SendMessage","Method":"GetTask","params":{"id":"task-1"}}`},
		{http.MethodPost, "/message:send", a2aGet.body},
		{http.MethodGet, "/unknown", ""},
		a2aRPC("GetTask", `{"id":"a","id":"b"}`), a2aRPC("GetTask", `{"id":"a","Id":"b"}`),
		a2aRPC("SendMessage", `{"message":{"contextId":["a","b"]}}`), a2aRPC("Unknown", `{}`),
	} {
		c.alice.asks(call).refused(fault.MessageUnreadable, call)
	}
	c.alice.asks(a2aCall{http.MethodPost, "/lf.a2a.v1.A2AService/GetTask", "\x00\x00\x00\x00\x00"}, "Content-Type", "application/grpc").refused(fault.MessageUnreadable)
	c.alice.asks(a2aMessage, "Content-Encoding", "gzip").refused(fault.MessageUnreadable)
	require.Empty(t, c.agent.received())

	c.alice.asks(a2aMessage, "Content-Type", "Application/JSON").answered()
	require.Equal(t, a2aMessage.body, c.agent.received()[0].Body)
}

func TestA2ATaskBelongsToItsCaller(t *testing.T) {
	c := newA2ACast(t)
	c.alice.asks(a2aMessage).answered()
	c.dave.asks(a2aMessage).answered()
	for _, list := range []a2aCall{a2aRPC("ListTasks", `{}`), {http.MethodGet, "/tasks", ""}} {
		require.Contains(t, c.dave.asks(list).answered(), `{"tasks":[{"contextId":"context-2","id":"task-2"}],"totalSize":1}`)
	}

	for _, call := range []a2aCall{
		a2aGet, a2aRPC("tasks/get", `{"id":"task-1"}`), a2aRPC("CancelTask", `{"id":"task-1"}`), a2aRPC("tasks/resubscribe", `{"id":"task-1"}`),
		a2aRPC("SendMessage", `{"message":{"taskId":"task-1"}}`), a2aRPC("SendMessage", `{"message":{"task_id":"task-1"}}`),
		a2aRPC("message/send", `{"message":{"referenceTaskIds":["task-1"]}}`), a2aRPC("SendMessage", `{"message":{"contextId":"context-1"}}`),
		a2aRPC("SendMessage", `{"message":{},"configuration":{"taskPushNotificationConfig":{"taskId":"task-1"}}}`),
		a2aRPC("CreateTaskPushNotificationConfig", `{"taskId":"task-1"}`), a2aRPC("tasks/pushNotificationConfig/list", `{"id":"task-1"}`),
		{http.MethodGet, "/tasks/task-1", ""}, {http.MethodGet, "/tenant/Tasks/task%2D1:subscribe", ""},
		{http.MethodPost, "/v1/tasks/task-1:cancel", ""}, {http.MethodDelete, "/tasks/task-1/pushNotificationConfigs/1", ""},
	} {
		before := len(c.agent.received())
		require.Contains(t, c.dave.asks(call).Body, `"reason":"TASK_NOT_FOUND"`, call)
		require.Len(t, c.agent.received(), before, call)
		c.alice.asks(call).answered()
	}
	c.dave.asks(a2aCall{http.MethodPost, "/v1/tasks/task-2/pushNotificationConfigs", `{"parent":"tasks/task-1"}`}).refused(fault.TaskUnknown)

	repeated := c.dave.asks(a2aRPC("SendMessage", `{"message":{"messageId":"again"}}`))
	repeated.refused(fault.ReplyUnreadable)
	require.NotContains(t, repeated.Body, "task-1")
}

func TestA2ATasksOutlastTokensAndRestarts(t *testing.T) {
	c := newA2ACast(t)
	first := c.alice.grants("bob", callScope)
	c.alice.asks(a2aMessage, field.Token, first).answered()
	c.advance(2 * time.Hour)
	c.bob.stop()
	c.bob.start()

	c.alice.asks(a2aGet, field.Token, first).refused(fault.AIPTokenExpired)
	c.alice.asks(a2aGet, field.Token, c.alice.grants("bob", callScope)).answered()
	c.alice.asks(a2aGet).answered()
	require.Contains(t, c.dave.asks(a2aGet, field.Token, c.alice.grants(c.dave.AIP, callScope)).Body, "TASK_NOT_FOUND", "alice's authority is not her identity")
}

func TestA2AStream(t *testing.T) {
	for name, end := range map[string]func(a2aCast, string){
		"expiry":     func(c a2aCast, _ string) { c.advance(2 * time.Hour) },
		"revocation": func(c a2aCast, token string) { must(c.alice.api.RevokeToken(c.t.Context(), token)) },
	} {
		t.Run(name, func(t *testing.T) {
			c := newA2ACast(t)
			token := c.alice.grants("bob", callScope)
			req := a2aRPC("SendStreamingMessage", `{"message":{}}`).request(t, field.Token, token)
			resp := must(c.alice.api.RoundTrip(req))
			defer resp.Body.Close()
			events := stream{t, c.agent.agent, bufio.NewReader(resp.Body)}

			events.carries(`{"id":7,"result":{"task":{"id":"task-1"}}}`)
			c.alice.asks(a2aGet).answered()
			events.carries(`{"id":7,"result":{"statusUpdate":{"taskId":"task-1"}}}`)

			end(c, token)
			require.Error(t, events.end())
			require.NoError(t, req.Context().Err(), "the stream outlasted its token")
		})
	}
}
