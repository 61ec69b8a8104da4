package h1

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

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
