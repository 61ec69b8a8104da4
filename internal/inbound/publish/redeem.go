package publish

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/ratelimit"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/keys"
)

// This rate is for each delegator. A redemption costs a signature by the root key, and a stored record.
const redemptionsPerSecond, redemptionsBurst = 1, 30

// renewPath is where earlier versions of AITP's reference posted renewals.
const renewPath = "/aitp/handshake/renew"

// Redemptions exchanges AITP delegations for TCTs. It is safe for concurrent use.
type Redemptions struct {
	Options
	signatures *prove.Signatures
	challenges *prove.Challenges
	rate       *ratelimit.Limiter
}

// NewRedemptions returns the endpoint for redemptions.
func NewRedemptions(opts Options, signatures *prove.Signatures, challenges *prove.Challenges) *Redemptions {
	return &Redemptions{opts, signatures, challenges, ratelimit.New(redemptionsPerSecond, redemptionsBurst, opts.Now)}
}

// Serve answers a redemption, and refuses a renewal.
func (x *Redemptions) Serve(w http.ResponseWriter, r *http.Request, path string) bool {
	if path != tct.RedeemPath && path != renewPath {
		return false
	}
	answerAITP(w, r, x.Log, func(req *prove.Request, entry *audit.Entry) (any, error) {
		entry.Event = audit.EventHandshake
		if path == renewPath {
			return nil, fault.RenewalNotSupported.Errorf("a TCT is renewed only by a new handshake")
		}
		req.Body = r.Body // the whole message has one deadline
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(messageTimeout))
		if err := x.Replicas.Sync(); err != nil {
			return nil, err
		}
		issued, err := x.redeem(r.Context(), req, entry)
		if err != nil {
			return nil, err
		}
		entry.Grants = issued.Grants
		return map[string]string{"tct": issued.Token}, nil
	})
	return true
}

// redeem uses the root key, and the delegator's share of it, only after the
// delegation and the delegate are both authenticated.
func (x *Redemptions) redeem(ctx context.Context, req *prove.Request, entry *audit.Entry) (*handshake.TCT, error) {
	token, err := readRedemption(req)
	if err != nil {
		return nil, err
	}
	s := x.Trust.Load() // as it is now that the body has arrived
	var delegator *trust.Peer
	d, err := handshake.VerifyDelegation(token, x.Keys.Load().AID, func(jti string) bool {
		delegator = x.TCTs.Records.Delegator(s, jti)
		return delegator == nil
	}, x.Now())
	if err != nil {
		return nil, err
	}
	for _, key := range []keys.PublicKey{d.Delegator.Key(), d.Claim.Subject.Key()} {
		if peer := s.PinnedOrFormer(key); peer != nil && s.Pinned(key) == nil {
			return nil, fault.PeerUnknown.Errorf("the delegation names a former key of %s", peer.Entry.Name)
		}
	}
	entry.OnBehalfOf = d.Delegator.String()
	if err := x.proveDelegate(s, req, delegator, d.Claim); err != nil {
		return nil, err
	}
	entry.Caller = d.Claim.Subject.String()
	if !x.rate.Allow(delegator.Entry.Name) {
		return nil, fault.RateLimited.Errorf("the delegates of %s redeem more than %d delegation a second", delegator.Entry.Name, redemptionsPerSecond)
	}
	return x.TCTs.Redeem(ctx, x.Keys.Load(), d)
}

// readRedemption leaves the body to be read again. It has no use for the
// issuer_manifests that may come along: a delegator's AID is its key.
func readRedemption(req *prove.Request) (token string, err error) {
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
// challenge. The challenge is not signed, because the root key must not sign
// for anyone who merely has a copy of the delegation.
func (x *Redemptions) proveDelegate(s *trust.Snapshot, req *prove.Request, delegator *trust.Peer, claim *handshake.TCT) (err error) {
	switch {
	case req.Header["Signature-Key"] != nil:
		err = x.checkRedemptionSignature(s, req, claim)
	case req.Header.Get(field.PoPResponse) != "":
		err = x.challenges.Verify(delegator, claim, req)
	default:
		return x.challenges.Refuse(delegator, claim, req.Source, true)
	}
	if err != nil && fault.CodeOf(err).Status() < http.StatusInternalServerError {
		return fault.DelegationPoPFailed.Errorf("%s: %s", fault.CodeOf(err), fault.From(err).Reason())
	}
	return err
}

func (x *Redemptions) checkRedemptionSignature(s *trust.Snapshot, req *prove.Request, claim *handshake.TCT) error {
	sig, err := x.signatures.Verify(s, req)
	if err != nil {
		return err
	}
	if sig.Key.Identity != claim.Subject.Key() {
		return fault.SignerMismatch.Errorf("the delegation to %s came signed by %s", claim.Subject, sig.Key.ID)
	}
	body, err := x.signatures.ReadBody(s, req, &policy.Identity{Trusted: true, Known: true}, sig)
	body.Close()
	return err
}
