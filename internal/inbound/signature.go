package inbound

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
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
	profile
	member *httpsig.Key
	key    *sigkey.Key
	// query is how key was found.
	query sigkey.Query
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

// A verifier is the server that a signature must be for, at one moment.
type verifier struct {
	origin   origin.Origin
	now      time.Time
	signers  *sigkey.Resolver
	mayFetch func(source string) bool
}

func (g *Gate) verifier() verifier {
	return verifier{g.self.Origin, g.self.Now(), g.signers, g.discoveryRate.allow}
}

// verifySignature costs one signature check when the signer's token is known.
func (g *Gate) verifySignature(s *trust.Snapshot, req *Request, tct *handshake.TCT) (*signed, error) {
	v := g.verifier()
	sig, err := selectSignature(req.Header, tct != nil)
	if err != nil {
		return nil, err
	}
	if err := sig.checkCoverage(req, tct != nil); err != nil {
		return nil, err
	}
	if err := sig.checkTime(v.now, time.Duration(s.Config.ClockSkew)); err != nil {
		return nil, err
	}
	query := v.query(s, req, sig)
	if tct != nil {
		query.Expected = tct.Subject.Key()
	}
	if err := v.findKey(sig, query); err != nil {
		return nil, err
	}
	return sig, v.verify(req, sig, query)
}

func selectSignature(h http.Header, hasTCT bool) (*signed, error) {
	sig, member, err := httpsig.Select(h)
	if err != nil {
		return nil, err
	}
	result := &signed{Signature: sig, member: member, profile: signatureKeyProfile, fromParley: sig.Covers("parley-receiver")}
	if result.fromParley {
		result.profile = parleyProfile
	} else if member.Scheme == httpsig.SchemeWebBotAuth && !hasTCT {
		result.profile = webBotAuthProfile
	}
	return result, nil
}

func (v verifier) query(s *trust.Snapshot, req *Request, sig *signed) sigkey.Query {
	source := req.Source // a session keeps the query, and must not keep the request
	return sigkey.Query{Trust: s, Signature: sig.Signature, Member: sig.member, MayFetch: func() bool { return v.mayFetch(source) }}
}

func (v verifier) findKey(sig *signed, q sigkey.Query) error {
	key, err := v.signers.Resolve(context.Background(), q) // each fetch bounds its own time
	if err != nil {
		return err
	}
	if q.Expected != (keys.PublicKey{}) && key.Identity != q.Expected {
		return fault.SignerMismatch.Errorf("the TCT of %s came signed by %s", sigkey.ThumbprintURN(q.Expected), key.ID)
	}
	sig.key, sig.query = key, q
	return nil
}

var errOtherAuthority = errors.New("it was signed for the host in Host")

func (v verifier) verify(req *Request, sig *signed, q sigkey.Query) error {
	signedAs := v.asSigned(req)
	base, err := sig.Verify(signedAs, sig.key.Verifier)
	if q.Failed = sig.key.Thumbprint; err != nil && sig.member.Scheme == httpsig.SchemeJWKSURI && v.findKey(sig, q) == nil {
		base, err = sig.Verify(signedAs, sig.key.Verifier) // its kid has a new key
	}
	// The signature's own bytes would not do, since anyone can respell an ECDSA signature.
	sig.once.Owner, sig.once.Value = sig.key.ID, string(base[:])
	if err == nil || sig.fromParley {
		return err
	}
	// The signed authority is not sent, so trying Host is the only way to name that mistake.
	if signedAs.Authority = req.Host; req.Host != "" && req.Host != v.origin.Authority {
		if _, err := sig.Verify(signedAs, sig.key.Verifier); err == nil {
			return fault.SignatureInvalid.Errorf("%w, %.128q; our origin is %s", errOtherAuthority, req.Host, v.origin)
		}
	}
	refusal := fault.From(err)
	return refusal.Code.Errorf("%s; our origin is %s", refusal.Reason(), v.origin)
}

// asSigned has our origin, whatever Host says: a signature for another server
// must not verify here.
func (v verifier) asSigned(req *Request) *httpsig.Request {
	return &httpsig.Request{Method: req.Method, Scheme: v.origin.Scheme, Authority: v.origin.Authority, Target: req.Target, Header: req.Header}
}

func (s *signed) checkTime(now time.Time, leeway time.Duration) error {
	s.once = replay.Entry{Made: s.Created, Until: s.Created.Add(max(leeway, s.life) + time.Second), Elastic: s.life == 0}
	if age := now.Sub(s.Created); age > leeway && age <= s.life {
		leeway = s.life
	}
	return s.CheckTime(now, leeway)
}

// required lists what a signature of this request must cover.
func required(req *Request, p profile, hasTCT, fromParley bool) []string {
	components := append(make([]string, 0, 8), p.covers...)
	if hasTCT {
		components = append(components, "x-aitp-tct")
	}
	whole := hasTCT || fromParley
	if whole && req.hasQuery() {
		components = append(components, "@query")
	}
	if req.Length != 0 && (whole || req.route == nil || !req.route.UnsafeUnsignedBody) {
		components = append(components, "content-digest")
	}
	if req.route != nil && !fromParley {
		for _, component := range req.route.Covers {
			if (component != "@query" || req.hasQuery()) && (component != "content-digest" || req.Length != 0) {
				components = append(components, component)
			}
		}
	}
	return components
}

// checkCoverage demands a signature over all that the decision rests on.
func (s *signed) checkCoverage(req *Request, hasTCT bool) error {
	components := required(req, s.profile, hasTCT, s.fromParley)
	if req.withheld && (s.Covers("content-digest") || slices.Contains(components, "content-digest")) {
		return fault.BodyNotForwarded.Errorf("the call may have a body, which its signature must be held against")
	}
	if err := s.Require(components...); err != nil {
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

// wholeCall lists what a profile or a route may have let go unsigned.
func wholeCall(req *Request) []string {
	required := append(make([]string, 0, 4), "@method", "@path")
	if req.hasQuery() {
		required = append(required, "@query")
	}
	if req.Length != 0 {
		required = append(required, "content-digest")
	}
	return required
}
