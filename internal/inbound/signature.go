package inbound

import (
	"context"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/field"
	"github.com/parley-agents/parley/internal/replay"
	"github.com/parley-agents/parley/internal/sigkey"
	"github.com/parley-agents/parley/internal/trust"
)

// For each source: the key sets that it can make us fetch.
const discoveriesPerSecond, discoveriesBurst = 2, 40

// A profile is what a kind of signature must cover, and how long it is good.
type profile struct {
	covers []string
	// life is how long after its creation a signature that states its own expiry
	// is accepted. Zero means clock_skew.
	life time.Duration
}

var (
	// Between parleys, Parley-Receiver stands for the authority.
	parleyProfile       = profile{covers: []string{"@method", "@path"}}
	signatureKeyProfile = profile{covers: []string{"@method", "@authority", "@path"}}
	// Web Bot Auth allows a day, for which no record against replay could be kept.
	webBotAuthProfile = profile{covers: []string{"@authority"}, life: 10 * time.Minute}
)

// signed is a verified signature, whose body and uniqueness remain to be checked.
type signed struct {
	*httpsig.Signature
	key *sigkey.Key
	// once is its record against replay.
	once       replay.Entry
	fromParley bool
}

// isSigned reports whether a request names a key that signed it.
func isSigned(h http.Header) bool {
	return h["Signature-Key"] != nil || h["Signature-Agent"] != nil && h["Signature"] != nil
}

func (g *Gate) checkReceiver(h http.Header) error {
	named := h[field.Receiver]
	if named == nil || len(named) == 1 && named[0] == g.self.Current().AID.String() {
		return nil
	}
	if aid, err := identity.ParseAID(named[0]); err != nil || len(named) > 1 || !g.self.Current().IsOrWas(aid.Key()) {
		return fault.ReceiverMismatch.Errorf("the call is for %.80q", named[0])
	}
	return nil
}

// verifySignature costs one signature check when the signer's token is known.
func (g *Gate) verifySignature(s *trust.Snapshot, req *Request, tct *handshake.TCT) (*signed, error) {
	sig, member, err := httpsig.Select(req.Header)
	if err != nil {
		return nil, err
	}
	result, p := &signed{Signature: sig, fromParley: sig.Covers("parley-receiver")}, signatureKeyProfile
	if result.fromParley {
		p = parleyProfile
	} else if member.Scheme == httpsig.SchemeWebBotAuth && tct == nil {
		p = webBotAuthProfile
	}
	if err := result.checkCoverage(req, p, tct != nil); err != nil {
		return nil, err
	}
	if err := result.checkTime(p, g.self.Now(), time.Duration(s.Config.ClockSkew)); err != nil {
		return nil, err
	}
	query := sigkey.Query{Trust: s, Signature: sig, Member: member, MayFetch: func() bool { return g.discoveryRate.allow(req.Source) }}
	if tct != nil {
		query.Expected = tct.Subject.Key()
	}
	// Each fetch bounds its own time.
	if result.key, err = g.signers.Resolve(context.Background(), query); err != nil {
		return nil, err
	}
	if tct != nil && result.key.Identity != tct.Subject.Key() {
		return nil, fault.SignerMismatch.Errorf("the TCT of %s came signed by %s", tct.Subject, result.key.ID)
	}
	base, err := sig.Verify(g.asSigned(req), result.key.Verifier)
	if err != nil && !result.fromParley {
		refusal := fault.From(err)
		return nil, refusal.Code.Errorf("%s; our origin is %s", refusal.Reason(), g.self.Origin)
	}
	// The signature's own bytes would not do, since anyone can respell an ECDSA signature.
	result.once.Owner, result.once.Value = result.key.ID, string(base[:])
	return result, err
}

// asSigned has our origin, whatever Host says: a signature for another server
// must not verify here.
func (g *Gate) asSigned(req *Request) *httpsig.Request {
	return &httpsig.Request{Method: req.Method, Scheme: g.self.Origin.Scheme, Authority: g.self.Origin.Authority, Target: req.Target, Header: req.Header}
}

func (s *signed) checkTime(p profile, now time.Time, leeway time.Duration) error {
	s.once = replay.Entry{Made: s.Created, Until: s.Created.Add(max(leeway, p.life) + time.Second), Elastic: p.life == 0}
	if age := now.Sub(s.Created); age > leeway && age <= p.life {
		leeway = p.life
	}
	return s.CheckTime(now, leeway)
}

// checkCoverage demands a signature over all that the decision rests on.
func (s *signed) checkCoverage(req *Request, p profile, hasTCT bool) error {
	required := append(make([]string, 0, 8), p.covers...)
	if hasTCT {
		required = append(required, "x-aitp-tct")
	}
	whole := hasTCT || s.fromParley
	if whole && req.hasQuery() {
		required = append(required, "@query")
	}
	if req.Length != 0 && (whole || req.route == nil || !req.route.UnsafeUnsignedBody) {
		required = append(required, "content-digest")
	}
	if req.route != nil && !s.fromParley {
		for _, component := range req.route.Covers {
			if (component != "@query" || req.hasQuery()) && (component != "content-digest" || req.Length != 0) {
				required = append(required, component)
			}
		}
	}
	if err := s.Require(required...); err != nil {
		return err
	}
	if connection := req.Header["Connection"]; connection != nil {
		for _, name := range s.Fields() {
			if httpguts.HeaderValuesContainsToken(connection, name) {
				return fault.RequestInvalid.Errorf("Connection would remove the signed field %.64q", name)
			}
		}
	}
	return nil
}

func (r *Request) hasQuery() bool { return strings.Contains(r.Target, "?") }

// requireWhole demands what a profile or a route may have let go unsigned.
func (s *signed) requireWhole(req *Request) error {
	required := append(make([]string, 0, 4), "@method", "@path")
	if req.hasQuery() {
		required = append(required, "@query")
	}
	if req.Length != 0 {
		required = append(required, "content-digest")
	}
	return s.Require(required...)
}
