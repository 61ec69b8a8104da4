package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http/httputil"
	"strconv"
	"time"
)

// The client and the agent share the processors with what is measured, and
// whatever they spend pulls every ratio towards 1. So both speak only as much
// HTTP/1.1 as the work needs, and allocate nothing for a call.

// block is what a long response repeats.
var block = func() []byte {
	b := make([]byte, 256<<10)
	must(rand.NewChaCha8([32]byte{}).Read(b))
	return b
}()

// A reader takes HTTP messages from one connection.
type reader struct {
	*bufio.Reader
	first []byte // the latest message's first line
	sized io.LimitedReader
}

func newReader(conn net.Conn) *reader { return &reader{Reader: bufio.NewReaderSize(conn, 16<<10)} }

// next reads a message's head, and returns its body.
func (r *reader) next() (io.Reader, error) {
	line, err := r.ReadSlice('\n')
	r.first = append(r.first[:0], line...)
	r.sized = io.LimitedReader{R: r.Reader}
	var body io.Reader = &r.sized
	for err == nil {
		line, err = r.ReadSlice('\n')
		if len(line) <= len("\r\n") {
			break
		}
		name, value, _ := bytes.Cut(line, []byte(":"))
		if bytes.EqualFold(name, []byte("Content-Length")) {
			r.sized.N, err = strconv.ParseInt(string(bytes.TrimSpace(value)), 10, 64)
		} else if bytes.EqualFold(name, []byte("Transfer-Encoding")) {
			body = httputil.NewChunkedReader(r.Reader)
		}
	}
	return body, err
}

// whole reads a message, and puts its body into buffer.
func (r *reader) whole(buffer *bytes.Buffer) error {
	body, err := r.next()
	if err != nil {
		return err
	}
	buffer.Reset()
	_, err = buffer.ReadFrom(body)
	if err == nil && body != &r.sized {
		_, err = r.Discard(len("\r\n")) // the end of an empty trailer
	}
	return err
}

// serveAgent answers GET /N with N blocks, POST /mcp with a tool's result, and
// any other request with its own body.
func serveAgent([]string) {
	listener := listen("tcp", "127.0.0.1:0")
	for {
		go answer(must(listener.Accept()))
	}
}

func answer(conn net.Conn) {
	defer conn.Close()
	var body bytes.Buffer
	var reply []byte
	for in := newReader(conn); in.whole(&body) == nil; {
		blocks := 0
		if bytes.HasPrefix(in.first, []byte("GET ")) {
			_, _ = fmt.Sscanf(string(in.first), "GET /%d", &blocks) // any other path has none
		} else if bytes.HasPrefix(in.first, []byte("POST /mcp ")) {
			body.Reset()
			body.Write(toolResult)
		}
		reply = append(reply[:0], "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: "...)
		reply = strconv.AppendInt(reply, int64(body.Len()+blocks*len(block)), 10)
		reply = append(append(reply, "\r\n\r\n"...), body.Bytes()...)
		_, err := conn.Write(reply)
		for ; blocks > 0 && err == nil; blocks-- {
			_, err = conn.Write(block)
		}
	}
}

// A client is one connection that makes one call at a time.
type client struct {
	net.Conn
	in   *reader
	body bytes.Buffer
}

func dial(network, address string, lasting time.Duration) (*client, error) {
	conn, err := net.Dial(network, address)
	if err != nil {
		return nil, err
	}
	return &client{Conn: conn, in: newReader(conn)}, conn.SetDeadline(time.Now().Add(lasting + waitLimit))
}

func (c *client) succeeded() bool { return bytes.Contains(c.in.first, []byte(" 200 ")) }

// call sends a request, and fails unless body comes back.
func (c *client) call(request, body []byte) error {
	if _, err := c.Write(request); err != nil {
		return err
	}
	if err := c.in.whole(&c.body); err != nil {
		return err
	}
	if !c.succeeded() || !bytes.Equal(c.body.Bytes(), body) {
		return fmt.Errorf("the answer is not the agent's: %q %.300q", c.in.first, c.body.Bytes())
	}
	return nil
}

// download fails unless every byte of so many blocks arrives.
func (c *client) download(blocks int) error {
	if _, err := fmt.Fprintf(c, "GET /%d HTTP/1.1\r\nHost: bob\r\n\r\n", blocks); err != nil {
		return err
	}
	body, err := c.in.next()
	if err != nil || !c.succeeded() {
		return errors.Join(err, fmt.Errorf("the answer is not the agent's: %q", c.in.first))
	}
	got := make([]byte, len(block))
	for range blocks {
		if _, err := io.ReadFull(body, got); err != nil {
			return err
		} else if !bytes.Equal(got, block) {
			return errors.New("the response was changed on its way")
		}
	}
	return nil
}
