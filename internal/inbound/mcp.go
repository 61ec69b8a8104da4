package inbound

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/mcp"
	"github.com/parley-agents/parley/internal/owners"
	"github.com/parley-agents/parley/internal/problem"
	"github.com/parley-agents/parley/internal/proxy"
	"github.com/parley-agents/parley/internal/sse"
	"github.com/parley-agents/parley/internal/trust"
)

// maxClients bounds the sessions whose client's name is remembered.
const maxClients = 4096

// admitMCP holds all that a message uses against its caller's grants, and keeps
// each caller to its own sessions. refusal is the verdict on the caller without
// the name that its message may give.
func (g *Gate) admitMCP(s *trust.Snapshot, req *Request, call *Admission, refusal error) error {
	// An MCP server is the end of a chain, and may be anyone's code.
	call.Caller.withholdToken = true
	session, err := g.findSession(req, call)
	if err != nil {
		return err
	}
	body, err := call.Body.Bytes()
	if err != nil {
		return err
	}
	message, err := mcp.ReadHTTP(req.Method, req.Header, body)
	if err != nil {
		return err
	}
	if call.Operation = message.Method; len(message.Uses) == 1 {
		call.Operation += " " + loggable(message.Uses[0])
	}
	if g.nameClient(call.Caller, message, session); refusal != nil {
		if err := g.authorize(s, call.Caller, call.Route); err != nil {
			return err
		}
	}
	for _, item := range message.Uses {
		needed, err := g.mayUse(s, call, item)
		if err != nil {
			return err
		}
		call.Needs = append(call.Needs, needed)
	}
	admitted := Admission{Caller: call.Caller, Route: call.Route} // a session must not keep a body
	if call.oldSession != nil {
		call.oldSession.latest.Store(&admitted)
	}
	// With no session, a call's answer is its own. In one, a caller that gives two
	// requests the same id can have a list sent as the answer to the other.
	mayList := session != "" || message.Uses == nil
	call.reply = func(resp *http.Response) error {
		if err := g.claimSession(admitted.Caller, session, resp.Header); err != nil || !mayList || resp.StatusCode/100 != 2 {
			return err
		}
		return g.filterReply(s, req, &admitted, resp)
	}
	return nil
}

// loggable leaves out a URI's query, which may hold a secret.
func loggable(item mcp.Item) string {
	name, _, _ := strings.Cut(item.Name, "?")
	return name[:min(len(name), 256)]
}

// mayUse is the rule for a call and for a list alike.
func (g *Gate) mayUse(s *trust.Snapshot, call *Admission, item mcp.Item) (needed string, err error) {
	if needed, err = item.Capability(); err != nil {
		return "", err
	}
	return needed, g.permits(s, call.Caller, call.Route, needed)
}

// findSession returns the id of the caller's session in either transport, or ""
// if the request names none. Another's session is refused like an unknown one.
func (g *Gate) findSession(req *Request, call *Admission) (string, error) {
	id := req.Header.Get(mcp.SessionField)
	if id != "" {
		// On 404 a client gives its session up, so that must not stand for an outage.
		if owns, err := g.owners.Owns(call.Caller.owner(), owners.Session, id); !owns {
			return "", cmp.Or(err, error(fault.SessionUnknown.Errorf("the session is not the caller's")))
		}
	}
	if !mcp.NamesSession(req.Target) {
		return id, nil
	}
	old := g.oldSessions.find(req.Target)
	if old == nil || old.owner != call.Caller.owner().ID || req.Method != http.MethodPost {
		return "", fault.SessionUnknown.Errorf("the query names no open stream of the caller's")
	}
	call.oldSession = old
	return req.Target, nil
}

// claimSession gives the caller a new session before the caller can know its id.
func (g *Gate) claimSession(c *Caller, presented string, reply http.Header) error {
	id := reply.Get(mcp.SessionField)
	if id == "" || id == presented {
		return nil
	}
	if ok, err := g.owners.Claim(c.owner(), owners.Session, id); err != nil {
		return err
	} else if !ok {
		return fault.ReplyUnreadable.Errorf("the server gave out the id of another caller's session")
	}
	g.clients.Put(id, c.Client)
	return nil
}

// nameClient prefers the name in a message or its session to that in the header.
func (g *Gate) nameClient(c *Caller, message *mcp.Message, session string) {
	remembered, _ := g.clients.Get(session)
	c.named(cmp.Or(message.Client, remembered, c.Client))
	if session != "" && c.Client != remembered {
		g.clients.Put(session, c.Client)
	}
}

func (g *Gate) filterReply(s *trust.Snapshot, req *Request, call *Admission, resp *http.Response) error {
	limit := int64(s.Config.Limits.Body)
	resp.Header.Set("Cache-Control", "private, no-store, no-transform")
	if req.Method == http.MethodGet && sse.IsStream(resp.Header) {
		return g.relayStream(limit, req.Target, call, resp)
	}
	return proxy.Rewrite(resp, limit, func(e *sse.Event) error { return g.filterLists(call, e) })
}

// filterLists judges by the trust of the moment, which a stream may outlast.
func (g *Gate) filterLists(call *Admission, e *sse.Event) (err error) {
	s := g.self.Trust.Load()
	e.Data, err = mcp.FilterLists(e.Data, func(item mcp.Item) bool {
		_, err := g.mayUse(s, call, item)
		return err == nil
	})
	return err
}

// mcpRefusal returns the status and body that refuse a request. In the older
// transport a request's answer belongs on its session's stream: a client may
// wait there for ever, whatever its POST was told.
func mcpRefusal(req *Request, call Admission, d problem.Details) (status int, body any) {
	if req.Method != http.MethodPost {
		return d.Status, d.AIP()
	}
	body = mcp.Refusal(peek(req, call), d)
	if call.oldSession != nil && call.oldSession.answer(body) {
		return http.StatusAccepted, body
	}
	return d.Status, body
}
