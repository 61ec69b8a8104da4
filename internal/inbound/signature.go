package inbound

import (
	"io"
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
	"github.com/parley-agents/parley/internal/spool"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/keys"
)

// A requestKey is a verified jkt-jwt, with its key ready for use.
type requestKey struct {
	*httpsig.JKTJWT
	verifier *keys.Verifier
}

// signed is a verified signature, whose body and uniqueness remain to be checked.
type signed struct {
	*httpsig.Signature
	key *requestKey
	// base is the hash of what was signed. The signature's own bytes would not
	// do against replay, since anyone can respell an ECDSA signature.
	base       [32]byte
	fromParley bool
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

// verifySignature costs one signature check when the jkt-jwt is known.
func (g *Gate) verifySignature(s *trust.Snapshot, req *Request, tct *handshake.TCT) (*signed, error) {
	sig, member, err := httpsig.Select(req.Header)
	if err != nil {
		return nil, err
	}
	result := &signed{Signature: sig, fromParley: sig.Covers("parley-receiver")}
	if err := result.checkCoverage(req, tct != nil); err != nil {
		return nil, err
	}
	now, leeway := g.self.Now(), time.Duration(s.Config.ClockSkew)
	if err := sig.CheckTime(now, leeway); err != nil {
		return nil, err
	}
	if result.key, err = g.requestKey(s, member.JWT, tct); err != nil {
		return nil, err
	}
	if err := result.key.CheckTime(now, leeway); err != nil {
		return nil, err
	}
	if tct != nil && result.key.Identity != tct.Subject.Key() {
		return nil, fault.SignerMismatch.Errorf("the TCT of %s came signed by %s", tct.Subject, result.key.Issuer)
	}
	// The origin is ours, whatever Host says: a signature for another server
	// must not verify here.
	result.base, err = sig.Verify(&httpsig.Request{
		Method: req.Method, Scheme: g.self.Origin.Scheme, Authority: g.self.Origin.Authority,
		Target: req.Target, Header: req.Header,
	}, result.key.verifier)
	if err != nil && !result.fromParley {
		refusal := fault.From(err)
		return nil, refusal.Code.Errorf("%s; our origin is %s", refusal.Reason(), g.self.Origin)
	}
	return result, err
}

// checkCoverage demands a signature over all that the decision rests on.
func (s *signed) checkCoverage(req *Request, hasTCT bool) error {
	required := append(make([]string, 0, 6), "@method", "@path")
	if !s.fromParley {
		required = append(required, "@authority")
	}
	if hasTCT {
		required = append(required, "x-aitp-tct")
	}
	if req.Length != 0 {
		required = append(required, "content-digest")
	}
	if err := s.Require(required...); err != nil {
		return err
	}
	if hasTCT || s.fromParley {
		if err := s.requireQuery(req); err != nil {
			return err
		}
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

func (s *signed) requireQuery(req *Request) error {
	if !strings.Contains(req.Target, "?") {
		return nil
	}
	return s.Require("@query")
}

func (g *Gate) requestKey(s *trust.Snapshot, jwt string, tct *handshake.TCT) (*requestKey, error) {
	if key, ok := g.peerKeys.Get(jwt); ok {
		return key, nil
	}
	if key, ok := g.strangerKeys.Get(jwt); ok {
		return key, nil
	}
	token, err := httpsig.ParseJKTJWT(jwt)
	if err != nil {
		return nil, err
	}
	if err := token.Verify(); err != nil {
		return nil, err
	}
	key, into := &requestKey{token, token.Key.Verifier()}, g.strangerKeys
	if s.Pinned(token.Identity) != nil || tct != nil && tct.Subject.Key() == token.Identity {
		into = g.peerKeys
	}
	into.Put(strings.Clone(jwt), key)
	return key, nil
}

// readBody takes a request's body, and for a signed request makes sure that it
// is the signed body and that the request is new.
func (g *Gate) readBody(s *trust.Snapshot, req *Request, caller *Caller, sig *signed) (*spool.Body, error) {
	limit := int64(s.Config.Limits.Body)
	if sig == nil {
		return spool.Read(req.Body, req.Length, limit, io.Discard, g.spoolDir)
	}
	// The claim comes before the body, or a slow copy could outlast the record
	// of the original. It is given back if the body fails, so that an altered
	// copy does not spend the original's turn.
	once := replay.Entry{
		Owner: sig.key.Issuer, Value: string(sig.base[:]), Trusted: caller.trusted(),
		Made: sig.Created, Until: sig.Created.Add(time.Duration(s.Config.ClockSkew) + time.Second), Elastic: true,
	}
	if err := g.seen.Claim(once); err != nil {
		return nil, err
	}
	body, err := g.readSignedBody(req, sig, limit)
	if err != nil {
		g.seen.Release(once)
	}
	return body, err
}

func (g *Gate) readSignedBody(req *Request, sig *signed, limit int64) (*spool.Body, error) {
	if !sig.Covers("content-digest") {
		return &spool.Body{}, nil // checkCoverage has seen that there is none
	}
	digest, err := httpsig.NewDigestVerifier(req.Header)
	if err != nil {
		return nil, err
	}
	body, err := spool.Read(req.Body, req.Length, limit, digest, g.spoolDir)
	if err != nil {
		return nil, err
	}
	if err := digest.Verify(); err != nil {
		body.Close()
		return nil, err
	}
	return body, nil
}
