package inbound

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/parley-agents/parley/internal/a2a"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/jsonbody"
	"github.com/parley-agents/parley/internal/owners"
	"github.com/parley-agents/parley/internal/proxy"
	"github.com/parley-agents/parley/internal/sse"
	"github.com/parley-agents/parley/internal/tokens"
	"github.com/parley-agents/parley/internal/trust"
)

// maxUnproved bounds a body that is read before its caller is authorised.
const maxUnproved = 1 << 20

// tokenMayBeInBody reports whether a refused call gets its body read all the
// same, since A2A carries the token there.
func tokenMayBeInBody(req *Request, call *Admission) bool {
	return call.Route.Protocol == config.ProtocolA2A && call.Caller.token == nil && req.Length > 0 && req.Length <= maxUnproved
}

// below returns the part of a target that follows its route's path.
func below(route *config.Route, target string) string {
	return strings.TrimPrefix(target, strings.TrimSuffix(route.Path, "/"))
}

// checkNoTenant keeps a call on another route from reaching an A2A agent's REST
// binding, which its SDK also serves under any first segment, as a tenant.
func checkNoTenant(s *trust.Snapshot, req *Request, route *config.Route) error {
	path, _, _ := strings.Cut(req.Target, "?")
	second := strings.IndexByte(path[min(1, len(path)):], '/') + 1
	if route == nil || route.Protocol == config.ProtocolA2A || second == 0 || !s.Routes.HasA2A() {
		return nil
	}
	other, err := s.Routes.Match(req.Method, path[second:])
	if errors.Is(err, fault.PathAmbiguous) || err == nil && other.Protocol == config.ProtocolA2A && a2a.IsREST(below(other, path[second:])) {
		return fault.PathAmbiguous.Errorf("an A2A agent would read the path as a tenant's")
	}
	return nil
}

// admitA2A takes the token from a message, and keeps each caller to its own
// tasks. refusal is the verdict on the caller without such a token.
func (g *Gate) admitA2A(ctx context.Context, s *trust.Snapshot, req *Request, call *Admission, sig *signed, refusal error) error {
	body, err := call.Body.Bytes()
	if err != nil {
		return err
	}
	message, err := a2a.Read(req.Method, below(call.Route, req.Target), req.Header, body)
	if refusal != nil && (err != nil || message.Token == "") {
		return refusal
	} else if err != nil {
		return err
	}
	call.Operation = string(message.Operation)
	if message.Token != "" && call.Caller.failure != nil {
		return call.Caller.failure // a call with a token does not go on as if it were unsigned
	}
	if message.Token != "" && call.Caller.token == nil {
		caller, err := g.tokenCaller(ctx, s, req, tokens.Carried{Value: message.Token, Component: "content-digest"}, call.Caller, sig)
		if err != nil {
			return err
		}
		g.rank(ctx, caller)
		call.Caller = caller
		if err := g.authorize(s, caller, call.Route); err != nil {
			return err
		}
	}
	if err := g.checkHandOver(call.Caller, message); err != nil {
		return err
	}
	call.reply = g.replyEditor(s, call.Caller.owner(), message)
	return g.checkOwnership(call.Caller.owner(), message)
}

// checkHandOver lets no token reach the agent but the verified one, and with a
// message only one that was delegated to us.
func (g *Gate) checkHandOver(c *Caller, message *a2a.Request) error {
	verified := ""
	if c.token != nil {
		verified = c.token.Text
	}
	for _, token := range append(message.OtherTokens, message.Token) {
		if token != "" && token != verified {
			return fault.AIPTokenMalformed.Errorf("the body has an aip_token other than the one that the call runs on")
		}
	}
	if c.token != nil && (message.Operation == a2a.Send || message.Token != "") && c.token.Last().Delegate != g.self.AIP {
		return fault.AIPScopeInsufficient.Errorf("the token ends at %s, and not at us; the sender can add the hop with Parley-Delegate", c.token.Holder())
	}
	return nil
}

// checkOwnership lets a caller begin a context under an id of its own choosing,
// as A2A does, but not a task.
func (g *Gate) checkOwnership(owner owners.Owner, message *a2a.Request) error {
	for _, id := range message.Tasks {
		if owns, err := g.owners.Owns(owner, owners.Task, id); !owns {
			return cmp.Or(err, error(fault.TaskUnknown.Errorf("the task %.64q is not the caller's", id)))
		}
	}
	if message.Operation != a2a.Send || message.Context == "" {
		return nil // elsewhere a context only narrows a list, which we filter
	}
	ok, err := g.owners.Claim(owner, owners.Context, message.Context)
	if err == nil && !ok {
		err = fault.TaskUnknown.Errorf("the context %.64q is another caller's", message.Context)
	}
	return err
}

// replyEditor returns what must see the agent's reply, or nil.
func (g *Gate) replyEditor(s *trust.Snapshot, owner owners.Owner, message *a2a.Request) func(*http.Response) error {
	var edit func(reply []byte) ([]byte, error)
	switch message.Operation {
	case a2a.Send:
		edit = func(reply []byte) ([]byte, error) { return reply, g.claimNamed(owner, message, reply) }
	case a2a.ListTasks:
		edit = func(reply []byte) ([]byte, error) {
			return message.EditResult(reply, func(list jsonbody.Raw) (jsonbody.Raw, error) { return g.ownTasks(owner, list) })
		}
	case a2a.ExtendedCard:
		edit = func(reply []byte) ([]byte, error) {
			return message.EditResult(reply, func(card jsonbody.Raw) (jsonbody.Raw, error) { return g.publishCard(s, card) })
		}
	default:
		return nil
	}
	return func(resp *http.Response) error {
		if resp.StatusCode/100 != 2 {
			return nil
		}
		return proxy.Rewrite(resp, int64(s.Config.Limits.Body), func(e *sse.Event) (err error) {
			e.Data, err = edit(e.Data)
			return err
		})
	}
}

// ownTasks fails rather than leave out a task whose owner cannot be learnt.
func (g *Gate) ownTasks(owner owners.Owner, list jsonbody.Raw) (jsonbody.Raw, error) {
	var errStore error
	list, err := a2a.FilterTasks(list, func(id string) (owns bool) {
		if errStore == nil {
			owns, errStore = g.owners.Owns(owner, owners.Task, id)
		}
		return owns
	})
	return list, cmp.Or(errStore, err)
}

// claimNamed gives the caller a new task before the caller can know its id. An
// agent that answers a repeated message id from memory may name another's task.
func (g *Gate) claimNamed(owner owners.Owner, message *a2a.Request, reply []byte) (err error) {
	task, context := message.Named(reply)
	if task != "" {
		if ok, err := g.owners.Claim(owner, owners.Task, task); err != nil {
			return err
		} else if !ok {
			return fault.ReplyUnreadable.Errorf("the agent answered with another caller's task")
		}
	}
	if context != "" {
		_, err = g.owners.Claim(owner, owners.Context, context)
	}
	return err
}
