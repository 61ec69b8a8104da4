package localapi

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/problem"
)

const maxProblem = 64 << 10

// Status asks whether the daemon is up and well.
func (c *Client) Status(ctx context.Context) (*Status, error) {
	return call[Status](ctx, c, http.MethodGet, "/v1/status", nil)
}

// Identity returns the agent's identity.
func (c *Client) Identity(ctx context.Context) (*Identity, error) {
	return call[Identity](ctx, c, http.MethodGet, "/v1/id", nil)
}

// Peers returns the trusted agents, by name.
func (c *Client) Peers(ctx context.Context) ([]Peer, error) {
	list, err := call[PeerList](ctx, c, http.MethodGet, "/v1/peers", nil)
	if err != nil {
		return nil, err
	}
	return list.Peers, nil
}

// PutPeer pins a peer, replacing any entry of that name, and returns it as stored.
func (c *Client) PutPeer(ctx context.Context, peer Peer) (*Peer, error) {
	return call[Peer](ctx, c, http.MethodPut, "/v1/peers/"+url.PathEscape(peer.Name), peer)
}

// RemovePeer ends all trust in a peer, its open calls included.
func (c *Client) RemovePeer(ctx context.Context, name string) error {
	_, err := call[struct{}](ctx, c, http.MethodDelete, "/v1/peers/"+url.PathEscape(name), nil)
	return err
}

// Ping runs a fresh handshake with a peer.
func (c *Client) Ping(ctx context.Context, name string) (*Ping, error) {
	return call[Ping](ctx, c, http.MethodPost, "/v1/peers/"+url.PathEscape(name)+"/ping", nil)
}

// Sign returns the fields to add to a request for an outside service. They are
// good for one attempt.
func (c *Client) Sign(ctx context.Context, req Request) (*Headers, error) {
	return call[Headers](ctx, c, http.MethodPost, "/v1/sign", req)
}

// Verify decides on a request as the listener would, and returns the Parley-*
// fields for it. A signed request passes once.
func (c *Client) Verify(ctx context.Context, req Request) (*Headers, error) {
	return call[Headers](ctx, c, http.MethodPost, "/v1/verify", req)
}

// Doctor has the daemon check itself and all that it depends on.
func (c *Client) Doctor(ctx context.Context) (*Diagnosis, error) {
	return call[Diagnosis](ctx, c, http.MethodPost, "/v1/doctor", nil)
}

// Ready reports why a call might fail now, through a fault on this side.
func (c *Client) Ready(ctx context.Context) error {
	_, err := call[struct{}](ctx, c, http.MethodGet, "/v1/ready", nil)
	return err
}

// Explain examines a request's signature, and does not spend its nonce.
func (c *Client) Explain(ctx context.Context, saved SavedRequest) (*Explanation, error) {
	return call[Explanation](ctx, c, http.MethodPost, "/v1/explain", saved)
}

// RotateRoot replaces the root key with one that the old key names as its successor.
func (c *Client) RotateRoot(ctx context.Context, key RootKey) (*Rotated, error) {
	return call[Rotated](ctx, c, http.MethodPost, "/v1/id/rotate", key)
}

// Services returns how the agent signs for each configured service.
func (c *Client) Services(ctx context.Context) ([]Service, error) {
	list, err := call[ServiceList](ctx, c, http.MethodGet, "/v1/services", nil)
	if err != nil {
		return nil, err
	}
	return list.Services, nil
}

// Log yields the last decisions, oldest first, or all that are kept if last is
// 0. With follow it goes on until ctx ends. An error is the last thing yielded.
func (c *Client) Log(ctx context.Context, last int, follow bool) iter.Seq2[Decision, error] {
	return func(yield func(Decision, error) bool) {
		resp, err := c.do(ctx, http.MethodGet, fmt.Sprintf("/v1/log?last=%d&follow=%t", last, follow), nil)
		if err != nil {
			yield(Decision{}, err)
			return
		}
		defer resp.Body.Close()
		for lines := json.NewDecoder(resp.Body); ; {
			var d Decision
			err := lines.Decode(&d)
			if errors.Is(err, io.EOF) || !yield(d, err) || err != nil {
				return
			}
		}
	}
}

// ResponseError returns the refusal if a parley, and not the agent or service
// behind it, made resp. The body stays readable.
func ResponseError(resp *http.Response) *Error {
	code := resp.Header.Get(problem.Header)
	if code == "" {
		return nil
	}
	head, _ := io.ReadAll(io.LimitReader(resp.Body, maxProblem))
	resp.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(head), resp.Body), resp.Body}
	e := &Error{Remedy: fault.Code(code).Remedy()}
	_ = json.Unmarshal(head, e) // the field alone is enough
	e.Code, e.Status = code, resp.StatusCode
	return e
}

func call[T any](ctx context.Context, c *Client, method, path string, in any) (*T, error) {
	resp, err := c.do(ctx, method, path, in)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	out := new(T)
	if resp.StatusCode == http.StatusNoContent {
		return out, nil
	}
	if err := json.NewDecoder(resp.Body).Decode(out); err != nil {
		return nil, fmt.Errorf("the daemon's answer: %w", err)
	}
	return out, nil
}

func (c *Client) do(ctx context.Context, method, path string, in any) (*http.Response, error) {
	var body []byte
	if in != nil {
		var err error
		if body, err = json.Marshal(in); err != nil {
			return nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, method, "http://parley"+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	resp, err := c.pool().RoundTrip(req)
	if err != nil || resp.StatusCode/100 == 2 {
		return resp, err
	}
	defer resp.Body.Close()
	if refusal := ResponseError(resp); refusal != nil {
		return nil, refusal
	}
	return nil, newError(fault.Internal, "%s answers %s", c.path(), resp.Status)
}
