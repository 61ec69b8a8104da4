package outbound

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/credential/self"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/manifest"
)

// maxRedeemed bounds the delegations whose TCT is kept, for each peer.
const maxRedeemed = 256

// Delegate passes on some of what a peer grants us. It shakes hands first, so
// that the voucher is unrevoked and has its whole life ahead.
func (c *Client) Delegate(ctx context.Context, peer string, to identity.AID, scope []string, ttl time.Duration) (*handshake.Delegation, error) {
	session, err := c.Ping(ctx, peer)
	if err != nil {
		return nil, err
	}
	return handshake.Delegate(session.Held, to, scope, ttl, c.self.Current().Root, c.self.Now())
}

// delegated is a peer that is called on an AITP delegation, and need not know us.
type delegated struct {
	*link
	token string
}

// onDelegation returns what sends a call: to itself, unless the agent gave a delegation.
func onDelegation(to destination, call *call, h http.Header) (destination, error) {
	tokens := h[field.DelegationToken]
	if tokens == nil {
		return to, nil
	}
	l, isPeer := to.(*link)
	if !isPeer || l.peer.AID.IsZero() && l.bound == nil || len(tokens) > 1 || call.token != "" || h[field.Delegate] != nil {
		return nil, fault.RequestInvalid.Errorf("an AITP delegation is for a peer with an AID, and goes with no other token").
			WithRemedy("Pin the agent that it is for with `parley peer add`, and call that by name.")
	}
	return delegated{l, tokens[0]}, nil
}

// send redeems the delegation again if the peer refuses its TCT, which mends or explains that.
func (d delegated) send(ctx context.Context, call *call) (*http.Response, error) {
	if d.bound != nil {
		return d.viaBound(ctx, func(bound *link) (*http.Response, error) { return delegated{bound, d.token}.send(ctx, call) })
	}
	redeemed, err := d.redemption()
	if err != nil {
		return nil, err
	}
	for attempt := 0; ; attempt++ {
		tct, err := redeemed.Get(ctx)
		if err != nil {
			return nil, err
		}
		resp, err := d.present(ctx, call, tct)
		if err != nil || attempt > 0 || !retryUnder(redeemed, tct, call, d.refusalCode(resp)) {
			return resp, err
		}
		resp.Body.Close()
	}
}

// redemption returns the TCT that all calls on this delegation share.
func (d delegated) redemption() (*cache.Expiring[*handshake.TCT], error) {
	c := d.client
	if redeemed, ok := d.redeemed.Get(d.token); ok {
		return redeemed, nil
	}
	if _, err := d.verify(); err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	redeemed, ok := d.redeemed.Get(d.token)
	if !ok {
		redeemed = cache.NewExpiring(c.self.Now, d.redeem)
		d.redeemed.Put(d.token, redeemed)
	}
	return redeemed, nil
}

// verify keeps us from sending a delegation to any agent but its issuer.
func (d delegated) verify() (*handshake.Delegation, error) {
	me := d.client.self
	delegation, err := handshake.VerifyDelegation(d.token, d.peer.AID, nil, me.Now())
	if err == nil && delegation.Claim.Subject.Key() != me.Current().AID.Key() {
		return nil, fault.DelegationPoPFailed.Errorf("the delegation was made for %s, not for this agent", delegation.Claim.Subject).
			WithRemedy("Ask the delegator for one to the AID that `parley id` prints here.")
	}
	return delegation, err
}

func (d delegated) redeem(now time.Time) (*handshake.TCT, time.Time, error) {
	delegation, err := d.verify()
	if err != nil {
		return nil, time.Time{}, err
	}
	ctx, cancel := context.WithTimeout(d.client.life, handshakeTimeout)
	defer cancel()
	tct, err := d.post(ctx, delegation)
	if refusal, ok := errors.AsType[foreignRefusal](err); ok {
		if document := d.client.manifestOf(ctx, delegation.Delegator); document != nil {
			tct, err = d.post(ctx, delegation, string(document))
		} else {
			err = fault.From(refusal).WithRemedy("It may want the delegator's Manifest. Pin the delegator with an endpoint, so that can be fetched.")
		}
	}
	entry := audit.Entry{Event: audit.EventHandshake, Direction: audit.Out, Peer: d.peer.Entry.Name, OnBehalfOf: delegation.Delegator.String()}
	if err != nil {
		err = d.failedAt("redeem", err)
		d.client.log.Record(entry, err)
		return nil, time.Time{}, err
	}
	if !d.isParley.Load() {
		_, _ = (&initiator{link: d.link}).fetchManifest(ctx) // sets isParley; a peer need not serve a Manifest to a delegate
	}
	entry.Grants = tct.Grants
	d.client.log.Record(entry, nil)
	// A value is renewed from half its life, but another TCT would last no longer.
	return tct, tct.ExpiresAt.Add(tct.ExpiresAt.Sub(now)), nil
}

// A foreignRefusal is not a parley's. AITP's reference refuses a delegation that
// comes without its delegator's Manifest, and gives no code for that.
type foreignRefusal struct{ error }

func (e foreignRefusal) Unwrap() error { return e.error }

func (d delegated) post(ctx context.Context, delegation *handshake.Delegation, manifests ...string) (*handshake.TCT, error) {
	body, _ := json.Marshal(map[string]any{"delegation_token": d.token, "issuer_manifests": append([]string{}, manifests...)}) // strings
	header := http.Header{"Content-Type": {"application/json"}}
	setDigest(header, int64(len(body)), sha256.Sum256(body))
	resp, err := d.present(ctx, &call{method: http.MethodPost, target: self.RedeemPath, header: header, body: spool.Of(body)}, delegation.Claim)
	if err != nil {
		return nil, undelivered(ctx, err)
	}
	defer resp.Body.Close()
	if body, err = io.ReadAll(io.LimitReader(resp.Body, maxReply)); err != nil {
		return nil, undelivered(ctx, err)
	}
	var reply struct {
		TCT string `json:"tct"`
	}
	if resp.StatusCode == http.StatusOK && strictjson.Unmarshal(body, &reply) == nil {
		return delegation.Accept(reply.TCT, d.client.self.Now())
	}
	code, _, _ := handshake.ParseError(body)
	if err = fault.Code(code).Errorf("it refused the delegation"); !fault.Code(code).Known() {
		err = fault.PeerRefused.Errorf("it answers %d %.64q at %s, and no TCT", resp.StatusCode, code, self.RedeemPath)
	}
	if resp.Header[problem.Header] == nil && !strings.HasPrefix(code, "DELEGATION_") {
		err = foreignRefusal{err}
	}
	return nil, err
}

// manifestOf returns a peer's Manifest, for another to verify, or nil.
func (c *Client) manifestOf(ctx context.Context, aid identity.AID) (document []byte) {
	if peer := c.self.Trust.Load().Pinned(aid.Key()); peer != nil {
		document, _ = c.Get(ctx, peer.Entry.Name, manifest.WellKnownPath)
	}
	return document
}
