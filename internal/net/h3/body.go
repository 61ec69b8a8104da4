package h3

import (
	"bufio"
	"io"
	"net/http"
	"time"
)

// setContentLength gives a request the length that it would have over TCP. HTTP/3
// states none for a request without a body, so only a first read can tell.
func setContentLength(w http.ResponseWriter, r *http.Request, timeout time.Duration) {
	if r.ContentLength >= 0 {
		r.Body = &exactBody{r.Body, r.ContentLength}
		return
	}
	control, buffered := http.NewResponseController(w), bufio.NewReaderSize(r.Body, 0)
	_ = control.SetReadDeadline(time.Now().Add(timeout))
	switch _, err := buffered.Peek(1); err {
	case nil:
		r.Body = struct {
			io.Reader
			io.Closer
		}{buffered, r.Body}
	case io.EOF:
		r.Body, r.ContentLength = http.NoBody, 0
	default:
		panic(http.ErrAbortHandler)
	}
	_ = control.SetReadDeadline(time.Time{})
}

// exactBody is a body that fails if it ends before its stated length, as net/http's do.
type exactBody struct {
	io.ReadCloser
	left int64
}

func (e *exactBody) Read(p []byte) (int, error) {
	n, err := e.ReadCloser.Read(p)
	e.left -= int64(n)
	if err == io.EOF && e.left > 0 {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

// A reply is a response's body, which holds a stream until it is closed.
type reply struct {
	io.ReadCloser
	finish func()
}

func (r *reply) Close() error {
	defer r.finish()
	return r.ReadCloser.Close()
}
