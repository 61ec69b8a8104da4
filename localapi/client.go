// Package localapi is the client of a parley daemon's Unix socket, and the
// types of its API. openapi.yaml describes the same routes for other languages.
//
// Start with [Client]. Its zero value finds the daemon as the CLI does. It
// calls the API through its methods, and peers and services as an
// [http.RoundTripper].
//
// A refusal, or a daemon that does not answer, is an [*Error] with a stable
// code. Structs may gain fields, so write their literals with keys.
package localapi

import (
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
)

// OpenAPI is the description of the API that GET /v1/openapi.yaml serves.
//
//go:embed openapi.yaml
var OpenAPI string

const defaultWait = 5 * time.Second

// A Client is safe for concurrent use. Set its fields before the first call.
type Client struct {
	// Socket is the socket's path. Empty means $PARLEY_SOCKET, or else
	// parley.sock in $PARLEY_HOME or ~/.parley.
	Socket string
	// Wait is how long to wait for a daemon that is starting. Zero means five
	// seconds, and a negative value not at all.
	Wait time.Duration

	once      sync.Once
	transport *http.Transport
}

// RoundTrip sends a request through the daemon: to the peer bob for
// http://bob/path, and signed to an outside service for any host with a dot or
// a port. A refusal is a response like any other; see [ResponseError].
func (c *Client) RoundTrip(req *http.Request) (*http.Response, error) {
	// The socket carries plain HTTP, so the URL's scheme travels in a field.
	inner := req.Clone(req.Context())
	if inner.Header == nil {
		inner.Header = http.Header{}
	}
	inner.Header.Set("Parley-Scheme", req.URL.Scheme)
	inner.URL.Scheme = "http"
	if req.URL.Scheme == "https" && !strings.ContainsAny(req.URL.Host, ".:") {
		inner.Host = req.URL.Host + ":443" // a service, never a peer or the API
	}
	resp, err := c.pool().RoundTrip(inner)
	if err != nil {
		return nil, err
	}
	resp.Request = req
	return resp, nil
}

// CloseIdleConnections closes the connections to the daemon that are not in use.
func (c *Client) CloseIdleConnections() { c.pool().CloseIdleConnections() }

func (c *Client) pool() *http.Transport {
	c.once.Do(func() {
		c.transport = &http.Transport{DialContext: c.dial, DisableCompression: true, MaxIdleConnsPerHost: 64, IdleConnTimeout: time.Minute}
	})
	return c.transport
}

func (c *Client) path() string {
	if c.Socket != "" {
		return c.Socket
	}
	if path := os.Getenv("PARLEY_SOCKET"); path != "" {
		return path
	}
	home := os.Getenv("PARLEY_HOME")
	if home == "" {
		userHome, _ := os.UserHomeDir()
		home = filepath.Join(userHome, ".parley")
	}
	return filepath.Join(home, "parley.sock")
}

func (c *Client) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	for deadline := time.Now().Add(cmp.Or(c.Wait, defaultWait)); ; {
		conn, err := new(net.Dialer).DialContext(ctx, "unix", c.path())
		if err == nil {
			return conn, nil
		}
		if errors.Is(err, fs.ErrPermission) {
			return nil, newError(fault.Forbidden, "no permission to open %s", c.path())
		}
		if time.Now().After(deadline) {
			return nil, newError(fault.DaemonNotRunning, "no daemon answers at %s", c.path())
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(10 * time.Millisecond):
		}
	}
}

func newError(code fault.Code, format string, args ...any) *Error {
	return &Error{Code: string(code), Detail: fmt.Sprintf(format, args...), Remedy: code.Remedy()}
}
