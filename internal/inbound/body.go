package inbound

import (
	"io"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/crowd"
	"github.com/parley-agents/parley/internal/spool"
	"github.com/parley-agents/parley/internal/trust"
)

// readBody takes a request's body, and for a signed request makes sure that it
// is the signed body and that the request is new. Close what it returns, even
// with an error: a body that is merely not the signed one is returned.
func (g *Gate) readBody(s *trust.Snapshot, req *Request, caller *Caller, sig *signed) (*spool.Body, error) {
	limit := int64(s.Config.Limits.Body)
	if sig == nil {
		req.proved(caller)
		return spool.Read(req.Body, req.Length, limit, io.Discard, g.spoolDir)
	}
	// The claim comes before the body, or a slow copy could outlast the record
	// of the original. It is given back if the body fails, so that an altered
	// copy does not spend the original's turn.
	once := sig.once
	if once.Tenant == "" {
		once.Trusted = caller.trusted()
	}
	if err := g.seen.Claim(once); err != nil {
		return nil, err
	}
	req.proved(caller)
	body, err := g.readSignedBody(req, sig, limit)
	if err != nil {
		g.seen.Release(once)
	}
	return body, err
}

// proved shelters a known caller's connection from floods, before a long body begins.
func (r *Request) proved(caller *Caller) {
	if body, fromNetwork := r.Body.(*moving); fromNetwork && caller.known() {
		crowd.Authenticated(body.ctx)
	}
}

func (g *Gate) readSignedBody(req *Request, sig *signed, limit int64) (*spool.Body, error) {
	if req.Length == 0 && !sig.Covers("content-digest") {
		return &spool.Body{}, nil
	}
	digest, errField := httpsig.NewDigestVerifier(req.Header)
	if !sig.Covers("content-digest") { // which checkCoverage has allowed
		return spool.Read(req.Body, req.Length, limit, io.Discard, g.spoolDir)
	}
	var hash io.Writer = digest
	if errField != nil {
		hash = io.Discard
	}
	body, err := spool.Read(req.Body, req.Length, limit, hash, g.spoolDir)
	switch {
	case err != nil:
		return nil, err
	case errField != nil:
		return body, errField
	}
	return body, digest.Verify()
}
