// Package proxy forwards HTTP across one hop. Start with [RequestHeader], which says which headers may pass,
// and [Relay], which streams a response back.
package proxy

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/internal/wire/sse"
)

const bufferSize = 64 << 10

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// ErrUnaskedUpgrade is the failure of a request that was answered with 101 though it asked for no upgrade.
var ErrUnaskedUpgrade = errors.New("an upgrade that was not asked for")

// RoundTrip is via.RoundTrip, except that it refuses a 101 that req did not ask
// for. No context or deadline ends the body of a 101, so whoever read it as an
// ordinary reply would wait for as long as the server liked.
func RoundTrip(via http.RoundTripper, req *http.Request) (*http.Response, error) {
	resp, err := via.RoundTrip(req)
	if err == nil && resp.StatusCode == http.StatusSwitchingProtocols && req.Header["Upgrade"] == nil {
		resp.Body.Close()
		return nil, ErrUnaskedUpgrade
	}
	return resp, err
}

// Relay sends resp as the answer to r, and closes it. Nothing is held back, and
// no deadline applies: the relay ends with either side, or with ctx.
//
// If resp breaks off, Relay panics with [http.ErrAbortHandler], so that the
// client cannot take a part for the whole.
func Relay(ctx context.Context, w http.ResponseWriter, r *http.Request, resp *http.Response) {
	defer resp.Body.Close()
	if resp.StatusCode == http.StatusSwitchingProtocols {
		tunnel(ctx, w, r, resp)
		return
	}
	removeHopByHop(resp.Header)
	header := w.Header()
	maps.Copy(header, resp.Header)
	if _, ok := header["Content-Type"]; !ok {
		header["Content-Type"] = nil // or net/http would guess one
	}
	w.WriteHeader(resp.StatusCode)

	control := http.NewResponseController(w)
	if resp.ContentLength < 0 || resp.ContentLength > bufferSize {
		defer interruptWrites(ctx, control)()
		_ = control.Flush()
	}
	if err := copyFlushing(w, control, resp.Body); err != nil {
		panic(http.ErrAbortHandler)
	}
	for name, values := range resp.Trailer {
		if !field.IsReserved(name) {
			header[http.TrailerPrefix+name] = values
		}
	}
}

// interruptWrites fails a blocked write when ctx ends, so that a client that
// stops reading cannot keep a revoked stream open. Call stop before the handler
// returns: after that, to touch an HTTP/2 response would crash the process.
func interruptWrites(ctx context.Context, control *http.ResponseController) (stop func()) {
	done := make(chan struct{})
	cancel := context.AfterFunc(ctx, func() {
		defer close(done)
		_ = control.SetWriteDeadline(time.Unix(1, 0))
	})
	return func() {
		if !cancel() {
			<-done
		}
	}
}

func copyFlushing(w io.Writer, control *http.ResponseController, body io.Reader) error {
	buffer := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buffer)
	for {
		n, errRead := body.Read(buffer[:])
		if n > 0 {
			if _, err := w.Write(buffer[:n]); err != nil {
				return err
			}
		}
		if errRead == io.EOF {
			return nil
		} else if errRead != nil {
			return errRead
		}
		if err := control.Flush(); err != nil {
			return err
		}
	}
}

// tunnel joins the two connections of a WebSocket.
func tunnel(ctx context.Context, w http.ResponseWriter, r *http.Request, resp *http.Response) {
	server, ok := resp.Body.(io.ReadWriteCloser)
	if !ok || !isWebSocket(r.Header) || !isWebSocket(resp.Header) {
		problem.Public(fault.ConnectionLost.Errorf("%w", ErrUnaskedUpgrade)).Write(w)
		return
	}
	client, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		problem.Public(fault.ConnectionLost.Errorf("the server agreed to an upgrade, and the caller's connection cannot be upgraded")).Write(w)
		return
	}
	defer client.Close()
	_, err = buffered.WriteString("HTTP/1.1 101 Switching Protocols\r\n")
	err = errors.Join(err, resp.Header.Write(buffered))
	if _, errEnd := buffered.WriteString("\r\n"); errors.Join(err, errEnd, buffered.Flush()) != nil {
		return
	}
	ended := make(chan struct{}, 2)
	pump := func(to io.Writer, from io.Reader) {
		_, _ = io.Copy(to, from)
		ended <- struct{}{}
	}
	go pump(server, buffered.Reader)
	go pump(client, server)
	select {
	case <-ended:
	case <-ctx.Done():
	}
}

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
