package inbound

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/problem"
	"github.com/parley-agents/parley/keys"
)

// For each delegator. A redemption costs a signature by the root key, and a stored record.
const redemptionsPerSecond, redemptionsBurst = 1, 30

// renewPath is where AITP's reference took renewals while it shipped them.
const renewPath = "/aitp/handshake/renew"

// serveRedemption exchanges a delegation for a TCT.
func (h *Handler) serveRedemption(w http.ResponseWriter, r *http.Request, target string) {
	req, entry := arrived(w, r, target)
	entry.Event, req.Body = audit.EventHandshake, r.Body
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(messageTimeout))
	if err := h.self.Store.Sync(); err != nil {
		h.refuseAITP(w, entry, err)
		return
	}
	tct, err := h.gate.redeem(r.Context(), req, &entry)
	if err != nil {
		h.refuseAITP(w, entry, err)
		return
	}
	entry.Status, entry.Grants = http.StatusOK, tct.Grants
	h.log.Record(entry, nil)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(map[string]string{"tct": tct.Token}) // the caller may have gone
}

func (h *Handler) refuseRenewal(w http.ResponseWriter, r *http.Request, target string) {
	_, entry := arrived(w, r, target)
	entry.Event = audit.EventHandshake
	h.refuseAITP(w, entry, fault.RenewalNotSupported.Errorf("a TCT is renewed only by a new handshake"))
}

// refuseAITP is refuse in the shape that AITP's clients read.
func (h *Handler) refuseAITP(w http.ResponseWriter, entry audit.Entry, err error) {
	details := problem.Public(err)
	entry.Status = details.Status
	h.log.Record(entry, err)
	if challenge, ok := errors.AsType[*challengeError](err); ok {
		w.Header().Set(field.PoPChallenge, challenge.Header)
	}
	details.WriteAs(w, "application/json", json.RawMessage(handshake.ErrorBody(details.Code, cmp.Or(details.Detail, details.Remedy))))
}

// redeem uses the root key, and the delegator's share of it, only after the
// delegation and the delegate are both authenticated.
func (g *Gate) redeem(ctx context.Context, req *Request, entry *audit.Entry) (*handshake.TCT, error) {
	token, err := readRedemption(req)
	if err != nil {
		return nil, err
	}
	s := g.self.Trust.Load() // as it is now that the body has arrived
	var delegator *trust.Peer
	d, err := handshake.VerifyDelegation(token, g.self.Current().AID, func(jti string) bool {
		delegator = g.self.Delegator(s, jti)
		return delegator == nil
	}, g.self.Now())
	if err != nil {
		return nil, err
	}
	for _, key := range []keys.PublicKey{d.Delegator.Key(), d.Claim.Subject.Key()} {
		if peer, rotated := pinned(s, key); rotated {
			return nil, fault.PeerUnknown.Errorf("the delegation names a former key of %s", peer.Name)
		}
	}
	entry.OnBehalfOf = d.Delegator.String()
	if err := g.proveDelegate(s, req, delegator, d.Claim); err != nil {
		return nil, err
	}
	entry.Caller = d.Claim.Subject.String()
	if !g.redemptionRate.allow(delegator.Entry.Name) {
		return nil, fault.RateLimited.Errorf("the delegates of %s redeem more than %d delegation a second", delegator.Entry.Name, redemptionsPerSecond)
	}
	return g.self.Redeem(ctx, d)
}

// readRedemption leaves the body to be read again. It has no use for the
// issuer_manifests that may come along: a delegator's AID is its key.
func readRedemption(req *Request) (token string, err error) {
	data, err := io.ReadAll(io.LimitReader(req.Body, handshake.MaxMessageSize+1))
	var body struct {
		Token string `json:"delegation_token"`
	}
	if req.Method != http.MethodPost || err != nil || len(data) > handshake.MaxMessageSize || strictjson.Unmarshal(data, &body) != nil || body.Token == "" {
		return "", fault.InvalidEnvelope.Errorf("%w", fault.Limitf("a redemption is a POST of JSON with a delegation_token, of at most %d bytes", handshake.MaxMessageSize))
	}
	req.Body, req.Length = bytes.NewReader(data), int64(len(data))
	return body.Token, nil
}

// proveDelegate takes a signature over the request, or the answer to a
// challenge. The challenge is bare, since the root key must not sign for a
// stranger with a copy of the delegation; the answer need not be.
func (g *Gate) proveDelegate(s *trust.Snapshot, req *Request, delegator *trust.Peer, claim *handshake.TCT) (err error) {
	switch {
	case req.Header["Signature-Key"] != nil:
		err = g.checkRedemptionSignature(s, req, claim)
	case req.Header.Get(field.PoPResponse) != "":
		err = g.provePossession(delegator, claim, req)
	default:
		return g.challenge(delegator, claim, req.Source, true)
	}
	if err != nil && fault.CodeOf(err).Status() < http.StatusInternalServerError {
		return fault.DelegationPoPFailed.Errorf("%s: %s", fault.CodeOf(err), fault.From(err).Reason())
	}
	return err
}

func (g *Gate) checkRedemptionSignature(s *trust.Snapshot, req *Request, claim *handshake.TCT) error {
	if err := g.checkReceiver(req.Header); err != nil {
		return err
	}
	sig, err := g.verifySignature(s, req, nil)
	if err != nil {
		return err
	}
	if sig.key.Identity != claim.Subject.Key() {
		return fault.SignerMismatch.Errorf("the delegation to %s came signed by %s", claim.Subject, sig.key.ID)
	}
	body, err := g.readBody(s, req, &policy.Identity{Trusted: true, Known: true}, sig)
	body.Close()
	return err
}
