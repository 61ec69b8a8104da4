package h1

import (
	"bufio"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/internal/net/proxy"
)

const (
	// maxHead bounds a reply's header, with any interim replies before it.
	maxHead = 64 << 10
	// smallBody fits the kernel's buffers, so it can be written before the reply
	// is read. A server may answer a larger one without reading it.
	smallBody = 16 << 10
	// replyGrace is how long we wait for a reply from a server that has stopped reading the request.
	replyGrace = time.Second
)

var writers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, 2*smallBody) }}

// A conn carries one exchange at a time.
type conn struct {
	net.Conn
	pool *Pool
	// socket is the Conn, or what is under its TLS.
	socket    net.Conn
	reader    *bufio.Reader
	idleSince time.Time

	// These describe the exchange in progress.
	headerBudget int
	answered     bool
	written      atomic.Bool
}

func newConn(p *Pool, dialled net.Conn) *conn {
	c := &conn{Conn: dialled, pool: p, socket: dialled}
	if secured, ok := dialled.(*tls.Conn); ok {
		c.socket = secured.NetConn()
	}
	c.reader = bufio.NewReader(c)
	return c
}

// close closes the socket directly, because TLS's closing alert blocks if the server has stopped reading.
func (c *conn) close() { c.socket.Close() }

func (c *conn) Read(p []byte) (int, error) {
	if c.headerBudget <= 0 {
		return 0, io.ErrUnexpectedEOF
	}
	n, err := c.Conn.Read(p[:min(len(p), c.headerBudget)])
	if c.headerBudget != math.MaxInt {
		c.headerBudget -= n
		c.answered = c.answered || n > 0
	}
	return n, err
}

// silent reports whether the server has neither closed an idle connection nor written to it. Anything that it
// wrote would be mistaken for the reply to the next request.
func (c *conn) silent() bool {
	if c.Conn == c.socket {
		return c.reader.Buffered() == 0 && socketSilent(c.socket)
	}
	// With a deadline in the past, a read checks only our buffer and that of TLS, and not the socket.
	errSet := c.SetReadDeadline(time.Unix(1, 0))
	_, err := c.reader.Peek(1)
	return errors.Is(err, os.ErrDeadlineExceeded) && cmp.Or(errSet, c.SetReadDeadline(time.Time{})) == nil && socketSilent(c.socket)
}

// exchange sends req. The reply's body then owns the connection, and a failure closes it.
func (c *conn) exchange(req *http.Request) (*http.Response, error) {
	ctx := req.Context()
	unwatch := context.AfterFunc(ctx, c.close)
	resp, err := c.send(req)
	if err != nil {
		unwatch()
		c.close()
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	if resp.StatusCode == http.StatusSwitchingProtocols {
		unwatch()
		resp.Body = tunnel{c.reader, c.Conn}
		return resp, nil
	}
	b := &body{content: resp.Body, ctx: ctx, conn: c, unwatch: unwatch, reusable: !resp.Close && !req.Close}
	if resp.Body == http.NoBody {
		b.end(true)
	} else {
		resp.Body = b
	}
	return resp, nil
}

func (c *conn) send(req *http.Request) (*http.Response, error) {
	c.headerBudget, c.answered = maxHead, false
	c.written.Store(false)
	if req.ContentLength <= smallBody {
		if err := c.write(req); err != nil {
			return nil, err
		}
	} else {
		go func() {
			if c.write(req) != nil {
				time.AfterFunc(replyGrace, c.close)
			}
		}()
	}
	for {
		resp, err := http.ReadResponse(c.reader, req)
		if err != nil && c.headerBudget <= 0 {
			return nil, fmt.Errorf("the reply's header is larger than %d KiB", maxHead>>10)
		} else if err != nil {
			return nil, err
		}
		if resp.StatusCode == http.StatusSwitchingProtocols && req.Header["Upgrade"] == nil {
			return nil, proxy.ErrUnaskedUpgrade // no context would end its body
		}
		if resp.StatusCode/100 != 1 || resp.StatusCode == http.StatusSwitchingProtocols {
			c.headerBudget = math.MaxInt
			return resp, nil
		}
	}
}

func (c *conn) write(req *http.Request) error {
	w := writers.Get().(*bufio.Writer)
	defer writers.Put(w)
	w.Reset(struct{ io.Writer }{c.Conn}) // its ReadFrom would allocate a buffer
	defer w.Reset(nil)
	err := writeRequest(w, req)
	c.written.Store(err == nil)
	return err
}

// A body gives its connection back when it has been read to the end. It may be
// closed while it is being read.
type body struct {
	// content is never closed: that would read all the rest.
	content  io.Reader
	ctx      context.Context
	conn     *conn
	unwatch  func() bool
	reusable bool
	ended    atomic.Bool
}

func (b *body) Read(p []byte) (int, error) {
	n, err := b.content.Read(p)
	if errors.Is(err, io.EOF) {
		b.end(true)
	} else if err != nil {
		b.end(false)
		err = cmp.Or(context.Cause(b.ctx), err)
	}
	return n, err
}

func (b *body) Close() error {
	b.end(false)
	return nil
}

func (b *body) end(whole bool) {
	if b.ended.Swap(true) {
		return
	}
	if b.unwatch() && whole && b.reusable && b.conn.written.Load() {
		b.conn.pool.keep(b.conn)
	} else {
		b.conn.close()
	}
}

// A tunnel is the body of a 101: the connection, from where the reply's header ended.
type tunnel struct {
	io.Reader
	io.WriteCloser
}

func hostOf(req *http.Request) string { return cmp.Or(req.Host, req.URL.Host) }

func hasBody(req *http.Request) bool { return req.Body != nil && req.Body != http.NoBody }

// check refuses a request that writeRequest would turn into another, or into two.
func check(req *http.Request) error {
	switch {
	case !httpguts.ValidHeaderFieldName(req.Method):
		return fmt.Errorf("the method %.16q cannot be sent", req.Method)
	case strings.ContainsFunc(req.URL.RequestURI(), func(r rune) bool { return r <= ' ' || r == 0x7f }), !httpguts.ValidHostHeader(hostOf(req)):
		return errors.New("the URL cannot be sent")
	case hasBody(req) != (req.ContentLength > 0), req.ContentLength < 0:
		return errors.New("a body of unknown length cannot be sent")
	}
	for name, values := range req.Header {
		for _, value := range values {
			if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
				return fmt.Errorf("the field %.64q cannot be sent", name)
			}
		}
	}
	return nil
}

// isFraming reports whether a field says where a request goes or ends. Only writeRequest may set those.
func isFraming(name string) bool {
	for _, ours := range [...]string{"Host", "Content-Length", "Transfer-Encoding", "Trailer"} {
		if len(name) == len(ours) && strings.EqualFold(name, ours) {
			return true
		}
	}
	return false
}

// writeRequest takes a request that has passed check, and adds no field but
// those that frame it. w keeps its first error until it is flushed.
func writeRequest(w *bufio.Writer, req *http.Request) error {
	write := func(parts ...string) {
		for _, part := range parts {
			_, _ = w.WriteString(part)
		}
	}
	write(req.Method, " ", req.URL.RequestURI(), " HTTP/1.1\r\nHost: ", hostOf(req), "\r\n")
	if hasBody(req) || req.Method == http.MethodPost || req.Method == http.MethodPut || req.Method == http.MethodPatch {
		write("Content-Length: ", strconv.FormatInt(req.ContentLength, 10), "\r\n")
	}
	for name, values := range req.Header {
		if isFraming(name) {
			continue
		}
		for _, value := range values {
			write(name, ": ", value, "\r\n")
		}
	}
	write("\r\n")
	if hasBody(req) {
		defer req.Body.Close()
		if _, err := io.CopyN(w, req.Body, req.ContentLength); err != nil {
			return err
		}
	}
	return w.Flush()
}
