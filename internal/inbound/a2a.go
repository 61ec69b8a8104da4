package inbound

import (
	"cmp"
	"errors"
	"net/http"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/config/route"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/policy/owners"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/a2a"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/sse"
)

// maxUnproved bounds a body that is read in order to find its caller's token.
const maxUnproved = 1 << 20

var errOthersTask = fault.ReplyUnreadable.Errorf("the agent answered with another caller's task")

// checkNoTenant refuses /x/<A2A REST path> on a route that is not A2A. The A2A SDK reads
// x as an A2A tenant and serves the rest, so the call would bypass our A2A checks.
func checkNoTenant(s *trust.Snapshot, method, target string, route *config.Route) error {
	path, _, _ := strings.Cut(target, "?")
	second := strings.IndexByte(path[min(1, len(path)):], '/') + 1
	if route.Protocol == config.ProtocolA2A || second == 0 || !s.Routes.HasA2A() {
		return nil
	}
	other, err := s.Routes.Match(method, path[second:])
	if errors.Is(err, fault.PathAmbiguous) || err == nil && other.Protocol == config.ProtocolA2A && a2a.IsREST(other.Below(path[second:])) {
		return fault.PathAmbiguous.Errorf("an A2A agent would read the path as a tenant's")
	}
	return nil
}

// checkWildcards refuses a path in which a route's wildcard matches "tasks". We would read
// that segment as an A2A tenant, while the agent would read it as the start of a task's path.
func checkWildcards(target string, matched *config.Route) error {
	if matched.Protocol != config.ProtocolA2A || !matched.HasWildcard() {
		return nil
	}
	sent := strings.Split(matched.Matched(target), "/")[1:]
	for i, segment := range matched.Segments() {
		if segment == config.Wildcard && route.MayReadAs(sent[i], "tasks") {
			return fault.PathAmbiguous.Errorf("an A2A agent would not read the segment `tasks` as the route's wildcard")
		}
	}
	return nil
}

// An a2aGuard reads A2A messages and edits their replies.
type a2aGuard struct {
	owners  *owners.Table
	cursors *owners.Cursors
}

// An a2aCall is the [message] of a call on an A2A route.
type a2aCall struct {
	*a2a.Request
	guard *a2aGuard
}

// read proves the token in a message, and fills in the call's action with the
// tasks and the context that it names.
func (g *a2aGuard) read(c *call) error {
	body, err := c.body.Bytes()
	if err != nil {
		return err
	}
	request, err := a2a.Read(c.req.Method, c.req.Route.Below(c.req.Target), c.req.Header, body)
	if early := c.verdict.Refusal; early != nil && (err != nil || request.Token == "") {
		return early // the body was read only to look for a token
	} else if err != nil {
		return err
	}
	c.message, c.entry.Operation = &a2aCall{request, g}, string(request.Operation)
	if err := proveBodyToken(c, request); err != nil {
		return err
	}
	c.facts.action.HandsOver = request.Operation == a2a.Send || request.Token != ""
	for _, id := range request.Tasks {
		if err := c.addOwned(policy.Task, id); err != nil {
			return err
		}
	}
	// In any other operation, a context only narrows a list, which we filter.
	if request.Operation == a2a.Send && request.Context != "" {
		return c.addOwned(policy.Context, request.Context)
	}
	return nil
}

// proveBodyToken also makes sure that no token reaches the agent but the verified one.
func proveBodyToken(c *call, request *a2a.Request) error {
	caller := &c.facts.Caller
	if request.Token != "" && caller.Failure != nil {
		return caller.Failure // a call with a token does not go on as if it were unsigned
	}
	if request.Token != "" && caller.Token == nil {
		carried := aip.Carried{Value: request.Token, Component: "content-digest"}
		if err := c.gate.Prover.ProveToken(c.ctx, c.snapshot, c.req, carried, &c.facts.Proof); err != nil {
			return err
		}
	}
	for _, token := range append(request.OtherTokens, request.Token) {
		if token != "" && (caller.Token == nil || token != caller.Token.Text) {
			return fault.AIPTokenMalformed.Errorf("the body has an aip_token other than the one that the call runs on")
		}
	}
	return nil
}

func (*a2aCall) reserve(*call) {}

func (m *a2aCall) forwarded(c *call) (target string, body []byte, err error) {
	if m.Operation != a2a.ListTasks {
		return c.req.Target, nil, nil
	}
	return m.OpenCursor(c.req.Target, func(sealed string) (string, error) { return m.guard.cursors.Open(c.who().Owner().ID, sealed) })
}

func (m *a2aCall) replyEditor(c *call) func(*http.Response) error {
	var edit func(reply []byte) ([]byte, error)
	switch m.Operation {
	case a2a.Send:
		edit = func(reply []byte) ([]byte, error) { return reply, m.claimNamed(c, reply) }
	case a2a.ListTasks:
		edit = func(reply []byte) ([]byte, error) {
			return m.EditResult(reply, func(list jsonbody.Raw) (jsonbody.Raw, error) { return m.ownTasks(c, list) })
		}
	case a2a.ExtendedCard:
		edit = func(reply []byte) ([]byte, error) {
			return m.EditResult(reply, func(card jsonbody.Raw) (jsonbody.Raw, error) { return c.gate.ExtendedCard(c.snapshot, card) })
		}
	default:
		return nil
	}
	return func(resp *http.Response) error {
		if resp.StatusCode/100 != 2 {
			return nil
		}
		return proxy.Rewrite(resp, int64(c.snapshot.Config.Limits.Body), func(e *sse.Event) (err error) {
			e.Data, err = edit(e.Data)
			return err
		})
	}
}

// ownTasks keeps the tasks that the caller may get by their ids. It fails rather
// than leave out a task whose owner cannot be learnt.
func (m *a2aCall) ownTasks(c *call, list jsonbody.Raw) (jsonbody.Raw, error) {
	var errStore error
	owner, allowed := c.who().Owner(), c.gate.decider.allowed(c.facts.admittedAs(*c.who()))
	list, err := a2a.FilterTasks(list, func(id string) bool {
		if errStore != nil {
			return false
		}
		owned, needs, err := m.guard.owners.Find(policy.Task, id)
		errStore = err
		if !owned.Recorded || owned.Owner != owner.ID {
			return false
		}
		m.guard.owners.Renew(policy.Task, id)
		return !slices.ContainsFunc(needs, func(needed string) bool { return !allowed(needed) })
	})
	if err := cmp.Or(errStore, err); err != nil {
		return nil, err
	}
	return a2a.SealCursor(list, func(cursor string) string { return m.guard.cursors.Seal(owner.ID, cursor) })
}

// claimNamed records the caller as the owner of the task and context in a reply, before it is
// sent. It fails if another caller owns the task, as when the agent repeats a cached reply.
func (m *a2aCall) claimNamed(c *call, reply []byte) (err error) {
	owner, terms := c.who().Owner(), termsOf(c.verdict.route)
	task, context := m.Named(reply)
	if task != "" {
		if ok, err := m.guard.owners.Claim(owner, policy.Task, task, terms); err != nil {
			return err
		} else if !ok {
			return errOthersTask
		}
	}
	if context != "" {
		_, err = m.guard.owners.Claim(owner, policy.Context, context, terms)
	}
	return err
}

// termsOf makes a task or a context need the capability of the route that it
// began on. Otherwise a caller that lost it could go on through another route.
func termsOf(route *config.Route) owners.Terms {
	if route.Capability == "" {
		return owners.Terms{}
	}
	return owners.Terms{Needs: []string{route.Capability}}
}
