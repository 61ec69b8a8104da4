// Package outbound takes the agent's calls from the socket, sends each to a peer or an
// outside service, and relays the reply. Below it, package peer reaches other agents,
// package service reaches other servers, and package sign signs for both.
//
// Start with [Proxy.Serve].
package outbound

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/outbound/peer"
	"github.com/parley-agents/parley/internal/outbound/service"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/internal/wire/sse"
)

// schemeField lets a client on the socket say which scheme its URL had, since
// all that it sends there is plain HTTP.
const schemeField = "Parley-Scheme"

// A Proxy makes the agent's calls. It needs all of its fields, and is safe for concurrent use.
type Proxy struct {
	Trust     *trust.Current
	Peers     *peer.Client
	Services  *service.Client
	Delegator *Delegator
	Log       audit.Recorder
	// SpoolDir is where large bodies are kept.
	SpoolDir string
}

// Rights checks the local user who makes a call. It fails if the user may not use
// the socket. Otherwise it returns the capabilities that the user may put in a new token.
type Rights func(*trust.Snapshot) (issuable []string, err error)

// A destination is a peer or a service.
type destination interface {
	Send(context.Context, *sign.Call) (*http.Response, error)
	// Owns reports whether the destination answers at an origin.
	Owns(origin.Origin) bool
	// Check reports why an open call should end under a new Snapshot.
	Check(*trust.Snapshot) error
}

// Serve sends r to the peer or service that its Host names, and relays the reply.
func (p *Proxy) Serve(w http.ResponseWriter, r *http.Request, rights Rights) {
	host, target := strings.ToLower(r.Host), sign.EscapeTarget(proxy.Target(r))
	entry := audit.Entry{Event: audit.EventCall, Direction: audit.Out, Peer: host, Method: r.Method, TraceID: field.TraceID(r.Header), Began: time.Now()}
	entry.Path, _, _ = strings.Cut(target, "?")
	if service.IsHost(host) {
		entry.Peer, entry.Remote = "", host
	}
	err := p.send(r, host, target, rights, func(ctx context.Context, resp *http.Response) {
		entry.Status = resp.StatusCode
		p.Log.Record(entry, refusalIn(resp))
		defer p.Log.RecordEnd(ctx, entry)
		proxy.Relay(ctx, w, r, resp)
	})
	if err == nil {
		return
	}
	details := problem.Local(err)
	if _, ok := errors.AsType[*sign.SetupError](err); ok && details.Status != http.StatusServiceUnavailable {
		details.Status = http.StatusBadGateway // the agent's own request was not at fault
	}
	entry.Status = details.Status
	p.Log.Record(entry, err)
	details.Write(w)
}

// send makes the call, and gives its reply to relay with a context that ends when the call is no longer allowed.
func (p *Proxy) send(r *http.Request, host, target string, rights Rights, relay func(context.Context, *http.Response)) error {
	epoch, snapshot := p.Trust.Epoch(), p.Trust.Load()
	limit := int64(snapshot.Config.Limits.Body)
	to, err := p.destination(snapshot, host, r.Header.Get(schemeField))
	if err != nil {
		return err
	}
	call, err := p.readCall(r, target, limit)
	if err != nil {
		return err
	}
	defer func() { call.Body.Close() }()
	issuable, err := rights(p.Trust.Load()) // as they are now that the body has arrived
	if err != nil {
		return err
	}
	send := to.Send
	if r.Header[field.DelegationToken] != nil {
		send, err = onDelegation(to, call, r.Header)
	} else {
		err = p.Delegator.handOver(r.Context(), snapshot, to, call, r.Header[field.Delegate], issuable)
	}
	if err != nil {
		return err
	}

	card := fetchesCard(to, call, r.Header.Get(field.Forwarder))
	ctx, done := p.Trust.Watch(r.Context(), epoch, func(s *trust.Snapshot) error {
		_, err := rights(s)
		return cmp.Or(err, to.Check(s))
	})
	defer done()
	resp, err := send(ctx, call)
	if err != nil {
		return sign.WithCode(ctx, err)
	}
	if err := cmp.Or(confine(resp, to.Owns), card.confine(resp), confineEndpoint(r, resp, limit, to.Owns)); err != nil {
		resp.Body.Close()
		return err
	}
	relay(ctx, resp)
	return nil
}

func (p *Proxy) destination(s *trust.Snapshot, host, scheme string) (destination, error) {
	if service.IsHost(host) {
		return p.Services.Find(s.Config, host, scheme)
	}
	return p.Peers.Link(s, host)
}

func (p *Proxy) readCall(r *http.Request, target string, limit int64) (*sign.Call, error) {
	if r.Method == http.MethodConnect {
		return nil, fault.RequestInvalid.Errorf("a tunnel cannot be signed").WithRemedy("Send plain HTTP on the socket; parley adds TLS.")
	}
	if !strings.HasPrefix(target, "/") || strings.HasPrefix(target, "//") {
		return nil, fault.PathAmbiguous.Errorf("a path begins with one slash")
	}
	call, err := sign.NewCall(r.Method, target, r.Header)
	if err != nil {
		return nil, err
	}
	hash := sha256.New()
	body, err := spool.Read(r.Body, r.ContentLength, limit, hash, p.SpoolDir)
	if err != nil {
		return nil, err
	}
	call.SetBody(body, [sha256.Size]byte(hash.Sum(nil)))
	if r.Method == http.MethodGet && sse.IsAsked(call.Header) {
		delete(call.Header, "Accept-Encoding") // so that confineEndpoint can read the events
	}
	return call, nil
}

// onDelegation returns the function that sends a call on the AITP delegation in the agent's header.
func onDelegation(to destination, call *sign.Call, h http.Header) (func(context.Context, *sign.Call) (*http.Response, error), error) {
	tokens := h[field.DelegationToken]
	link, isPeer := to.(*peer.Link)
	if !isPeer || !link.HasAID() || len(tokens) > 1 || call.Token != "" || h[field.Delegate] != nil {
		return nil, fault.RequestInvalid.Errorf("an AITP delegation is for a peer with an AID, and goes with no other token").
			WithRemedy("Pin the agent that it is for with `parley peer add`, and call that by name.")
	}
	return func(ctx context.Context, call *sign.Call) (*http.Response, error) {
		return link.SendDelegated(ctx, call, tokens[0])
	}, nil
}

// refusalIn returns the error that another parley sent, if resp is one.
func refusalIn(resp *http.Response) error {
	if code := fault.Code(resp.Header.Get(problem.Header)); code.Known() {
		return code.Errorf("%s", code.Outcome("the receiver"))
	}
	return nil
}
