package prove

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
	"github.com/parley-agents/parley/internal/base/ratelimit"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
)

// These limit how many key sets one source address can make us fetch.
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
	// Web Bot Auth allows a day, but we could not keep replay records for that long.
	webBotAuthProfile = profile{covers: []string{"@authority"}, life: 10 * time.Minute}
)

// A Signature is verified. Whether the body is the signed one, and whether the
// request is a replay, is checked later by [Signatures.ReadBody].
type Signature struct {
	*httpsig.Signature
	Key *sigkey.Key
	profile
	member *httpsig.Key
	// query is how Key was found.
	query sigkey.Query
	// record is the signature's replay record.
	record     replay.Entry
	fromParley bool
}

// SignatureOptions are what Signatures needs.
type SignatureOptions struct {
	Keys *keystore.Current
	// Origin is our public origin, which a signature must name.
	Origin  origin.Origin
	Signers *sigkey.Resolver
	// Network is for explaining a request as of another time, which cannot use the caches of Signers.
	Network fetch.Network
	Seen    replay.Claimer
	// SpoolDir is where large bodies are kept.
	SpoolDir string
	Now      func() time.Time
}

// Signatures verifies HTTP message signatures (RFC 9421). It is safe for concurrent use.
type Signatures struct {
	SignatureOptions
	discoveryRate *ratelimit.Limiter
}

// NewSignatures returns a verifier of signatures.
func NewSignatures(opts SignatureOptions) *Signatures {
	return &Signatures{opts, ratelimit.New(discoveriesPerSecond, discoveriesBurst, opts.Now)}
}

// IsSigned reports whether a request names a key that signed it.
func IsSigned(h http.Header) bool {
	return h["Signature-Key"] != nil || h["Signature-Agent"] != nil && h["Signature"] != nil
}

func (x *Signatures) checkReceiver(h http.Header) error {
	named := h[field.Receiver]
	if named == nil || len(named) == 1 && named[0] == x.Keys.Load().AID.String() {
		return nil
	}
	if aid, err := identity.ParseAID(named[0]); err != nil || len(named) > 1 || !x.Keys.Load().IsOrWas(aid.Key()) {
		return fault.ReceiverMismatch.Errorf("the call is for %.80q", named[0])
	}
	return nil
}

// A verifier checks signatures for one origin at one moment.
type verifier struct {
	origin   origin.Origin
	now      time.Time
	signers  *sigkey.Resolver
	mayFetch func(source string) bool
}

func (x *Signatures) verifier() verifier {
	return verifier{x.Origin, x.Now(), x.Signers, x.discoveryRate.Allow}
}

// Verify checks the signature of a request that has no TCT.
func (x *Signatures) Verify(s *trust.Snapshot, req *Request) (*Signature, error) {
	if err := x.checkReceiver(req.Header); err != nil {
		return nil, err
	}
	return x.verify(s, req, nil)
}

// verify costs one signature check if the signer's JWT has been seen before.
func (x *Signatures) verify(s *trust.Snapshot, req *Request, tct *handshake.TCT) (*Signature, error) {
	v := x.verifier()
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

func selectSignature(h http.Header, hasTCT bool) (*Signature, error) {
	sig, member, err := httpsig.Select(h)
	if err != nil {
		return nil, err
	}
	result := &Signature{Signature: sig, member: member, profile: signatureKeyProfile, fromParley: sig.Covers("parley-receiver")}
	if result.fromParley {
		result.profile = parleyProfile
	} else if member.Scheme == httpsig.SchemeWebBotAuth && !hasTCT {
		result.profile = webBotAuthProfile
	}
	return result, nil
}

func (v verifier) query(s *trust.Snapshot, req *Request, sig *Signature) sigkey.Query {
	source := req.Source // a session keeps the query, and must not keep the request
	return sigkey.Query{Trust: s, Signature: sig.Signature, Member: sig.member, MayFetch: func() bool { return v.mayFetch(source) }}
}

func (v verifier) findKey(sig *Signature, q sigkey.Query) error {
	key, err := v.signers.Resolve(context.Background(), q) // each fetch bounds its own time
	if err != nil {
		return err
	}
	if q.Expected != (keys.PublicKey{}) && key.Identity != q.Expected {
		return fault.SignerMismatch.Errorf("the TCT of %s came signed by %s", sigkey.ThumbprintURN(q.Expected), key.ID)
	}
	sig.Key, sig.query = key, q
	return nil
}

var errOtherAuthority = errors.New("it was signed for the host in Host")

func (v verifier) verify(req *Request, sig *Signature, q sigkey.Query) error {
	signedAs := v.asSigned(req)
	base, err := sig.Verify(signedAs, sig.Key.Verifier)
	q.Failed = sig.Key.Thumbprint
	if err != nil && sig.member.Scheme == httpsig.SchemeJWKSURI && v.findKey(sig, q) == nil {
		base, err = sig.Verify(signedAs, sig.Key.Verifier) // its kid has a new key
	}
	// The record names the signed message. The signature's bytes would not do, since anyone can alter those of ECDSA.
	sig.record.Owner, sig.record.Value = sig.Key.ID, string(base[:])
	if err == nil || sig.fromParley {
		return err
	}
	// The signed authority is not sent, so trying Host is the only way to name that mistake.
	signedAs.Authority = req.Host
	if req.Host != "" && req.Host != v.origin.Authority {
		if _, err := sig.Verify(signedAs, sig.Key.Verifier); err == nil {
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

func (s *Signature) checkTime(now time.Time, leeway time.Duration) error {
	s.record = replay.Entry{Made: s.Created, Until: s.Created.Add(max(leeway, s.life) + time.Second), Elastic: s.life == 0}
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
	if req.Length != 0 && (whole || req.Route == nil || !req.Route.UnsafeUnsignedBody) {
		components = append(components, "content-digest")
	}
	if req.Route != nil && !fromParley {
		for _, component := range req.Route.Covers {
			if (component != "@query" || req.hasQuery()) && (component != "content-digest" || req.Length != 0) {
				components = append(components, component)
			}
		}
	}
	return components
}

// checkCoverage demands a signature over all that the decision rests on.
func (s *Signature) checkCoverage(req *Request, hasTCT bool) error {
	components := required(req, s.profile, hasTCT, s.fromParley)
	if req.Withheld && (s.Covers("content-digest") || slices.Contains(components, "content-digest")) {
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

// wholeCall lists the components that cover a whole request, whatever its profile or route demands.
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
