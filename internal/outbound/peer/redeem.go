package peer

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/manifest"
)

// maxRedeemed bounds the delegations whose TCT is kept, for each peer.
const maxRedeemed = 256

// Delegate passes on some of what a peer grants us. It shakes hands first, so
// that the grant voucher is not revoked and has its full lifetime.
func (c *Client) Delegate(ctx context.Context, peer string, to identity.AID, scope []string, ttl time.Duration) (*handshake.Delegation, error) {
	session, err := c.Ping(ctx, peer)
	if err != nil {
		return nil, err
	}
	return handshake.Delegate(session.Held, to, scope, ttl, c.Keys.Load().Root, c.Now())
}

// HasAID reports whether the peer has a root key, either pinned or found by OIDC.
func (l *Link) HasAID() bool { return !l.peer.AID.IsZero() || l.oidc != nil }

// SendDelegated makes a call on an AITP delegation, so the peer need not know us. All
// calls on one delegation share the TCT that it is redeemed for.
func (l *Link) SendDelegated(ctx context.Context, call *sign.Call, delegation string) (*http.Response, error) {
	return l.withKey(ctx, func(l *Link) (*http.Response, error) {
		d := redemption{l, delegation}
		if _, known := l.redeemed.Get(delegation); !known { // an invalid one must not push others out
			if _, err := d.verify(); err != nil {
				return nil, err
			}
		}
		redeemed := l.redeemed.Of(delegation, d.redeem)
		return sendRenewing(ctx, call, func() (*Link, *handshake.TCT, func(), error) {
			held, err := redeemed.Get(ctx)
			return l, held, func() { redeemed.Discard(func(t *handshake.TCT) bool { return t == held }) }, err
		})
	})
}

// A redemption exchanges one delegation for a TCT.
type redemption struct {
	link  *Link
	token string
}

// verify keeps us from sending a delegation to any agent but its issuer.
func (d redemption) verify() (*handshake.Delegation, error) {
	delegation, err := handshake.VerifyDelegation(d.token, d.link.peer.AID, nil, d.link.client.Now())
	if err == nil && delegation.Claim.Subject.Key() != d.link.client.Keys.Load().AID.Key() {
		return nil, fault.DelegationPoPFailed.Errorf("the delegation was made for %s, not for this agent", delegation.Claim.Subject).
			WithRemedy("Ask the delegator for one to the AID that `parley id` prints here.")
	}
	return delegation, err
}

func (d redemption) redeem(now time.Time) (*handshake.TCT, time.Time, error) {
	delegation, err := d.verify()
	if err != nil {
		return nil, time.Time{}, err
	}
	ctx, cancel := context.WithTimeout(d.link.client.Life, handshakeTimeout)
	defer cancel()
	held, err := d.post(ctx, delegation)
	if refusal, ok := errors.AsType[foreignRefusal](err); ok {
		if document := d.link.client.manifestOf(ctx, delegation.Delegator); document != nil {
			held, err = d.post(ctx, delegation, string(document))
		} else {
			err = fault.From(refusal).WithRemedy("It may want the delegator's Manifest. Pin the delegator with an endpoint, so that can be fetched.")
		}
	}
	entry := audit.Entry{Event: audit.EventHandshake, Direction: audit.Out, Peer: d.link.peer.Entry.Name, OnBehalfOf: delegation.Delegator.String()}
	if err != nil {
		err = d.link.failedAt("redeem", err)
		d.link.client.Log.Record(entry, err)
		return nil, time.Time{}, err
	}
	if !d.link.isParley.Load() {
		_, _ = (&initiator{link: d.link}).fetchManifest(ctx) // sets isParley; a peer need not serve a Manifest to a delegate
	}
	entry.Grants = held.Grants
	d.link.client.Log.Record(entry, nil)
	// The cache renews an entry at half its life. A new TCT would expire no later, so we give the entry twice the TCT's life.
	return held, held.ExpiresAt.Add(held.ExpiresAt.Sub(now)), nil
}

// A foreignRefusal is not a parley's. AITP's reference refuses a delegation that
// comes without its delegator's Manifest, and gives no code for that.
type foreignRefusal struct{ error }

func (e foreignRefusal) Unwrap() error { return e.error }

func (d redemption) post(ctx context.Context, delegation *handshake.Delegation, manifests ...string) (*handshake.TCT, error) {
	body, _ := json.Marshal(map[string]any{"delegation_token": d.token, "issuer_manifests": append([]string{}, manifests...)}) // strings
	resp, err := d.link.sendWithTCT(ctx, sign.PostJSON(tct.RedeemPath, body), delegation.Claim)
	if err != nil {
		return nil, sign.WithCode(ctx, err)
	}
	defer resp.Body.Close()
	if body, err = io.ReadAll(io.LimitReader(resp.Body, maxReply)); err != nil {
		return nil, sign.WithCode(ctx, err)
	}
	var reply struct {
		TCT string `json:"tct"`
	}
	if resp.StatusCode == http.StatusOK && strictjson.Unmarshal(body, &reply) == nil {
		return delegation.Accept(reply.TCT, d.link.client.Now())
	}
	code, _, _ := handshake.ParseError(body)
	if err = fault.Code(code).Errorf("it refused the delegation"); !fault.Code(code).Known() {
		err = fault.PeerRefused.Errorf("it answers %d %.64q at %s, and no TCT", resp.StatusCode, code, tct.RedeemPath)
	}
	if resp.Header[problem.Header] == nil && !strings.HasPrefix(code, "DELEGATION_") {
		err = foreignRefusal{err}
	}
	return nil, err
}

// manifestOf returns a peer's Manifest, for another to verify, or nil.
func (c *Client) manifestOf(ctx context.Context, aid identity.AID) (document []byte) {
	if peer := c.Trust.Load().Pinned(aid.Key()); peer != nil {
		document, _ = c.Get(ctx, peer.Entry.Name, manifest.WellKnownPath)
	}
	return document
}
