package mcpconnect

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/mcp"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/internal/wire/sse"
)

// maxResumes bounds the attempts in a row to resume a broken stream that bring no new event.
const maxResumes = 3

var errSessionExpired = fault.ConnectionLost.Errorf("the server has forgotten the session")

func (c *client) send(ctx context.Context, method string, s *session, header http.Header, body []byte) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, method, "", bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.URL, req.Header = c.URL, header
	header.Set("User-Agent", "parley")
	if s.id != "" {
		header.Set(mcp.SessionField, s.id)
	}
	if s.version != "" {
		header.Set(mcp.VersionField, s.version)
	}
	resp, err := c.Transport.RoundTrip(req)
	if _, coded := errors.AsType[*fault.Error](err); coded {
		return nil, err
	} else if err != nil {
		return nil, fault.ConnectionLost.Errorf("%w", err)
	}
	if resp.StatusCode == http.StatusNotFound && s.id != "" {
		resp.Body.Close()
		return nil, errSessionExpired
	}
	return resp, nil
}

func (c *client) post(ctx context.Context, s *session, m mcp.Object, line []byte) (*http.Response, error) {
	header := http.Header{"Content-Type": {"application/json"}, "Accept": {"application/json, text/event-stream"}}
	if m.Version() != "" {
		c.params.addTo(header, m)
	}
	return c.send(ctx, http.MethodPost, s, header, line)
}

func (c *client) get(ctx context.Context, s *session, at position) (*http.Response, error) {
	header := http.Header{"Accept": {"text/event-stream"}}
	if at.lastEvent != "" {
		header.Set("Last-Event-ID", at.lastEvent)
	}
	return c.send(ctx, http.MethodGet, s, header, nil)
}

// exchange sends a request and returns its response. What comes before that goes to the client.
func (c *client) exchange(ctx context.Context, s *session, m mcp.Object, line []byte) (mcp.Object, error) {
	resp, err := c.post(ctx, s, m, line)
	if err != nil {
		return nil, err
	}
	return c.await(ctx, s, m, resp)
}

// await reads the response to m, and resumes its stream if that breaks. It never returns
// errSessionExpired, because the request was delivered and must not be repeated.
func (c *client) await(ctx context.Context, s *session, m mcp.Object, resp *http.Response) (mcp.Object, error) {
	if warning := resp.Header.Get(field.AttributionWarning); warning != "" {
		c.Warn(fmt.Errorf("the server warns: %.256q", warning))
	}
	if resp.StatusCode != http.StatusOK || !sse.IsStream(resp.Header) {
		return readAnswer(resp, m["id"])
	}
	at := position{retry: firstRetry}
	answer, err := c.relay(resp, m["id"], &at)
	resumable := at.lastEvent != "" && m.Version() == ""
	for failures := 0; resumable && errors.Is(err, fault.ConnectionLost) && failures < maxResumes && at.pause(ctx, failures); failures++ {
		before := at.lastEvent
		if resp, errGet := c.get(ctx, s, at); errGet == nil {
			answer, err = c.relay(resp, m["id"], &at)
			if at.lastEvent != before || resp.StatusCode == http.StatusOK && at.polled {
				failures = -1
			}
		}
	}
	return answer, err
}

// readAnswer reads a reply that is not a stream.
func readAnswer(resp *http.Response, id json.RawMessage) (mcp.Object, error) {
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, maxMessage))
	if err != nil {
		return nil, fault.ConnectionLost.Errorf("the reply broke off: %w", err)
	}
	m, _ := mcp.ParseObject(body)
	switch {
	case m.ErrorCode() != 0:
		m["id"] = id // a server that refuses early does not know it
		return m, nil
	case resp.StatusCode/100 != 2:
		return nil, statusError(resp, body)
	case m["result"] == nil || mcp.IDKey(m["id"]) != mcp.IDKey(id):
		return nil, fault.ReplyUnreadable.Errorf("the reply is not a JSON-RPC response to the request").WithRemedy(checkPath)
	}
	return m, nil
}

const checkPath = "Check that the path is that of a Streamable HTTP server."

// statusError explains a status that is not 2xx, with the code that a parley gave it.
func statusError(resp *http.Response, body []byte) error {
	code := fault.Code(resp.Header.Get(problem.Header))
	if location := resp.Header.Get("Location"); code == "" && location != "" {
		return fault.StatusNotOK.Errorf("the server redirects to %.256q", location).WithRemedy(checkPath)
	} else if code == "" {
		return fault.StatusNotOK.Errorf("the server answered %d %.256q", resp.StatusCode, bytes.TrimSpace(body)).WithRemedy(checkPath)
	}
	var d problem.Details
	_ = json.Unmarshal(body, &d) // the field alone is enough
	return code.Errorf("%s", cmp.Or(d.Detail, code.Outcome("the receiver"))).WithRemedy("%s", d.Remedy)
}

// relay passes a stream to the client, up to the response to id, which it returns.
func (c *client) relay(resp *http.Response, id json.RawMessage, at *position) (mcp.Object, error) {
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK || !sse.IsStream(resp.Header) {
		return nil, fault.ConnectionLost.Errorf("the stream could not be resumed: %w", statusError(resp, nil))
	}
	body := &errorRecorder{Reader: resp.Body}
	for events := sse.NewReader(body, maxMessage); ; {
		e, err := events.Next()
		if body.err != nil && err != nil {
			return nil, fault.ConnectionLost.Errorf("the stream ended before the response: %w", err)
		} else if err != nil {
			return nil, fault.ReplyUnreadable.Errorf("%w", err)
		}
		at.advance(*e)
		if len(bytes.TrimSpace(e.Data)) == 0 || e.Type != "" && e.Type != "message" {
			continue
		}
		m, err := mcp.ParseObject(e.Data)
		switch {
		case err != nil:
			return nil, fault.ReplyUnreadable.Errorf("an event is %w", err).WithRemedy(checkPath)
		case !m.IsResponse():
			c.receive(m)
		case id != nil && (mcp.IDKey(m["id"]) == mcp.IDKey(id) || m["error"] != nil && string(m["id"]) == "null"):
			return m.With(id, "id"), nil
		}
	}
}

// An errorRecorder keeps its reader's last error. That tells a broken connection, which is worth
// resuming, from an event that cannot be parsed.
type errorRecorder struct {
	io.Reader
	err error
}

func (w *errorRecorder) Read(p []byte) (n int, err error) {
	n, w.err = w.Reader.Read(p)
	return n, w.err
}

// A position says where to resume a stream, and how soon.
type position struct {
	lastEvent string
	retry     time.Duration
	// polled is set once the server has sent a retry time, which shows that it closes streams on purpose.
	polled bool
}

func (p *position) advance(e sse.Event) {
	p.lastEvent = cmp.Or(e.ID, p.lastEvent)
	e.Data = nil
	for line := range strings.Lines(string(e.Bytes())) {
		if value, ok := strings.CutPrefix(line, "retry:"); ok {
			if ms, err := strconv.ParseUint(strings.TrimSpace(value), 10, 24); err == nil {
				p.retry, p.polled = max(time.Duration(ms)*time.Millisecond, minRetry), true
			}
		}
	}
}

// pause waits for the next attempt, and reports whether it is still wanted.
func (p *position) pause(ctx context.Context, failures int) bool {
	select {
	case <-time.After(max(p.retry, min(p.retry<<min(failures, 16), maxRetry))):
		return true
	case <-ctx.Done():
		return false
	}
}
