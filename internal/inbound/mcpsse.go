package inbound

import (
	"crypto/rand"
	"encoding/json"
	"math"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/inbound/upstream"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/sse"
)

// These bound the refusals that wait for a caller to read its stream.
const maxRefusals, maxRequestID = 64, 1024

// An sseSession is one of MCP's SSE transport. It lasts as long as the stream
// whose endpoint event began it.
//
// The caller is told an endpoint of our making, and never the server's: it could
// post to that one through a route that reads no messages.
type sseSession struct {
	owner string
	// server is the path under which the session's tasks are recorded. It is taken from
	// the stream, since messages may come on another route.
	server string
	// endpoint is where the server takes messages, below the upstream's prefix.
	endpoint string
	refusals chan *sse.Event
	// latest is the session's last request. Lists on the stream are filtered by what its caller may use.
	latest atomic.Pointer[facts]
}

// answer puts a refusal on the stream, if a request waits for it there.
func (s *sseSession) answer(refusal any) bool {
	rpc, ok := refusal.(jsonbody.RPCError)
	if !ok || rpc.ID == nil || len(rpc.ID) > maxRequestID {
		return false
	}
	data, _ := json.Marshal(rpc) // strings, and an id that was parsed
	select {
	case s.refusals <- sse.Message(data):
		return true
	default:
		return false
	}
}

// sseSessions maps the endpoint that we gave a caller to its session. Each open
// stream has at most one session. The zero value is ready to use.
type sseSessions struct{ byTarget sync.Map }

func (s *sseSessions) find(target string) *sseSession {
	found, _ := s.byTarget.Load(target)
	session, _ := found.(*sseSession)
	return session
}

// relayStream filters the events of a GET, in which a server may answer any of
// the session's requests, or begin an [sseSession].
func (g *mcpGuard) relayStream(limit int64, open *facts, tasks *mcpTasks, resp *http.Response) error {
	session := &sseSession{owner: open.action.Admitted.Owner().ID, server: tasks.server, refusals: make(chan *sse.Event, maxRefusals)}
	session.latest.Store(open)
	var told string
	err := proxy.Rewrite(resp, limit, func(e *sse.Event) (err error) {
		if !e.IsEndpoint() {
			return g.edit(e, contents{list: true, tasks: true}, session.latest.Load(), tasks)
		} else if told != "" {
			return fault.ReplyUnreadable.Errorf("the server named a second endpoint")
		}
		var path string
		if session.endpoint, path, err = g.placeEndpoint(open.target, string(e.Data)); err != nil {
			return err
		}
		told = path + "?session_id=" + rand.Text()
		g.sseSessions.byTarget.Store(told, session)
		e.Data = []byte(told)
		return nil
	})
	if err != nil {
		return err
	}
	// Rewrite has bounded each event.
	resp.Body = sse.Merge(resp.Body, math.MaxInt, session.refusals, func() { g.sseSessions.byTarget.Delete(told) })
	return nil
}

// placeEndpoint parses the endpoint that an SSE server announced. It returns the upstream target,
// and the path to give the caller: the endpoint's if an MCP route covers it, or else the stream's.
// The announced host is ignored, since messages always go to the configured upstream.
func (g *mcpGuard) placeEndpoint(stream, announced string) (endpoint, path string, err error) {
	s := g.trust.Load()
	prefix := s.Config.Upstream.Prefix
	streamPath, _, _ := strings.Cut(stream, "?")
	base, err := url.ParseRequestURI(prefix + streamPath)
	if err == nil {
		base, err = base.Parse(strings.TrimSpace(announced))
	}
	if err != nil || !strings.HasPrefix(base.RequestURI(), "/") || strings.HasPrefix(base.RequestURI(), "//") {
		return "", "", fault.ReplyUnreadable.Errorf("the server's endpoint is not a URL")
	}
	endpoint = upstream.WithoutPrefix(base.RequestURI(), prefix)
	path, _, _ = strings.Cut(endpoint, "?")
	if route, err := s.Routes.Match(http.MethodPost, path); err != nil || route.Protocol != config.ProtocolMCP {
		path = streamPath
	}
	return endpoint, path, nil
}
