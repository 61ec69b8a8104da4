package peer

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/x509"
	"io"
	"net/http"
	"sync/atomic"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/paths"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/transport"
)

// A connection sends single requests to a peer, over the paths that its pinned key proves.
type connection struct {
	client *Client
	peer   *trust.Peer
	paths  *paths.Set
	// isParley is set once the peer's Manifest has shown that it is a parley.
	isParley atomic.Bool
}

func newConnection(c *Client, peer *trust.Peer, roots *x509.CertPool) *connection {
	proof := transport.Trust{Roots: roots, Now: c.Now}
	if !peer.Entry.MutualAuth {
		proof.Key, proof.FollowRotation = peer.AID.Key(), !peer.Entry.NoFollow
	}
	var ways []paths.Path
	for _, endpoint := range peer.Endpoints {
		ways = append(ways, paths.ForEndpoint(endpoint, proof, !c.Trust.Load().Config.HTTP3.Off)...)
	}
	if c.P2P != nil {
		for _, addrs := range p2paddr.ByHost(peer.Multiaddrs) {
			ways = append(ways, c.P2P.Path(addrs, proof))
		}
	}
	return &connection{client: c, peer: peer, paths: paths.NewSet(c.Now, ways...)}
}

// roundTrip sends the request that build makes, on the best path to the peer.
func (c *connection) roundTrip(ctx context.Context, build func(origin.Origin) (*http.Request, error)) (*http.Response, origin.Origin, error) {
	return c.paths.RoundTrip(ctx, func(o origin.Origin) (*http.Request, error) {
		req, err := build(o)
		if err == nil && c.peer.Entry.MutualAuth {
			err = c.client.Signer.CheckReceiver(ctx, c.peer.AIP)
		}
		return req, err
	})
}

// get sends an unsigned GET.
func (c *connection) get(ctx context.Context, target string) (*http.Response, error) {
	resp, _, err := c.roundTrip(ctx, func(o origin.Origin) (*http.Request, error) {
		return http.NewRequestWithContext(ctx, http.MethodGet, o.String()+target, nil)
	})
	return resp, err
}

// sendSigned makes a call without a TCT, so the peer need not know us.
func (c *connection) sendSigned(ctx context.Context, call *sign.Call) (*http.Response, error) {
	resp, _, err := c.roundTrip(ctx, func(o origin.Origin) (*http.Request, error) {
		req := call.Request(ctx, o)
		if c.peer.AID.IsZero() {
			sign.AuthorizeAIP(call.Token, req.Header)
			return req, c.client.Signer.Sign(ctx, call, o, req.Header, sign.ServiceComponents(o, call.Target))
		}
		req.Header[field.Receiver] = []string{c.peer.Entry.AID}
		return req, c.client.Signer.Sign(ctx, call, o, req.Header, sign.PeerComponents)
	})
	return resp, err
}

// sendWithTCT makes a call with a TCT, and answers the challenge of a peer that does not read signatures.
func (c *connection) sendWithTCT(ctx context.Context, call *sign.Call, held *handshake.TCT) (*http.Response, error) {
	answer := ""
	build := func(o origin.Origin) (*http.Request, error) {
		req := call.Request(ctx, o)
		req.Header[field.Receiver] = []string{held.Issuer.String()}
		if held.Token != "" { // a delegation's claim has none
			req.Header[field.TCT] = []string{held.Token}
		}
		if answer != "" {
			req.Header[field.PoPResponse] = []string{answer}
		}
		return req, c.client.Signer.Sign(ctx, call, o, req.Header, sign.PeerComponents)
	}
	resp, _, err := c.roundTrip(ctx, build)
	if err != nil || resp.StatusCode != http.StatusUnauthorized || resp.Header[field.PoPChallenge] == nil {
		return resp, err
	}
	resp.Body.Close()
	answer, err = c.client.Keys.Load().SignQueued(c.peer.Entry.Name, func(root keys.Signer) (string, error) {
		return handshake.AnswerChallenge(resp.Header.Get(field.PoPChallenge), held, root, c.peer.Entry.UnsafeBarePoP, c.client.Now(), rand.Reader)
	})
	if err != nil {
		return nil, c.failedAt("challenge", err)
	}
	resp, _, err = c.roundTrip(ctx, build)
	return resp, err
}

// refusalCode returns the code with which the peer itself refused a call, and
// leaves the body readable. Other implementations put the code in the body. A
// parley always puts it in a header, so a code in its body is its agent's, and
// means that the call was delivered.
func (c *connection) refusalCode(resp *http.Response) fault.Code {
	const maxRefusal = 4 << 10
	if code := resp.Header.Get(problem.Header); code != "" {
		return fault.Code(code)
	}
	if resp.StatusCode != http.StatusUnauthorized || resp.ContentLength > maxRefusal || c.isParley.Load() {
		return ""
	}
	head, _ := io.ReadAll(io.LimitReader(resp.Body, maxRefusal))
	resp.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(head), resp.Body), resp.Body}
	code, _, _ := handshake.ParseError(head)
	return fault.Code(code)
}

// failedAt names the step that failed in err's reason, and keeps its code and remedy.
func (c *connection) failedAt(step string, err error) error {
	cause, name := fault.From(err), c.peer.Entry.Name
	remedy := cause.Remedy()
	switch {
	case paths.Unsent(err):
		step = "connect"
	case step == "ack" && cause.Code == fault.PolicyViolation:
		remedy = "AITP needs a grant in each direction. Run `parley peer add` for " + name + " again, with `--allow` and a capability that it asks for."
	}
	return &sign.SetupError{Err: cause.Code.Errorf("%s, at step %q: %s", name, step, cause.Reason()).WithRemedy("%s", remedy)}
}
