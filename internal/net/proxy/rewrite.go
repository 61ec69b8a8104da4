package proxy

import (
	"bytes"
	"io"
	"net/http"
	"strconv"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/sse"
)

// Rewrite passes each message of a reply through edit: the events of a stream as
// they come, or else the whole body, as an event without a type. A message has
// up to limit bytes. The request must have gone without Accept-Encoding.
func Rewrite(resp *http.Response, limit int64, edit func(*sse.Event) error) error {
	if encoding := resp.Header.Get("Content-Encoding"); encoding != "" && encoding != "identity" {
		return fault.ReplyUnreadable.Errorf("the reply has the Content-Encoding %.32q, which was not asked for", encoding)
	}
	for _, stale := range []string{"Content-Length", "Content-Digest", "Etag"} {
		delete(resp.Header, stale)
	}
	if sse.IsStream(resp.Header) {
		resp.Body, resp.ContentLength = sse.Rewrite(resp.Body, int(limit), edit), -1
		return nil
	}
	defer resp.Body.Close()
	data, err := io.ReadAll(io.LimitReader(resp.Body, limit+1))
	if err != nil || int64(len(data)) > limit {
		return fault.ReplyUnreadable.Errorf("the reply broke off, or is larger than %d bytes", limit)
	}
	whole := &sse.Event{Data: data}
	if len(data) > 0 {
		if err := edit(whole); err != nil {
			return err
		}
	}
	resp.Body, resp.ContentLength = io.NopCloser(bytes.NewReader(whole.Data)), int64(len(whole.Data))
	resp.Header.Set("Content-Length", strconv.Itoa(len(whole.Data)))
	return nil
}

// RewriteEndpoint passes through edit the URL to which the stream of a GET tells
// an MCP client to post. A request that [sse.IsAsked] must have gone without
// Accept-Encoding; for any other, a compressed stream is left as it is.
func RewriteEndpoint(r *http.Request, resp *http.Response, limit int64, edit func(string) (string, error)) error {
	if r.Method != http.MethodGet || !sse.IsStream(resp.Header) || resp.Header["Content-Encoding"] != nil && !sse.IsAsked(r.Header) {
		return nil
	}
	return Rewrite(resp, limit, func(e *sse.Event) error {
		// An object is another protocol's, and as a URL would be relative.
		if !e.IsEndpoint() || e.Data[0] == '{' {
			return nil
		}
		endpoint, err := edit(string(e.Data))
		e.Data = []byte(endpoint)
		return err
	})
}
