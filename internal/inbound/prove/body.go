package prove

import (
	"io"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/trust"
)

// ReadBody takes a request's body, and for a signed request makes sure that it
// is the signed body and that the request is new. Close what it returns, even
// with an error: a body that is merely not the signed one is returned.
func (x *Signatures) ReadBody(s *trust.Snapshot, req *Request, who *policy.Identity, sig *Signature) (*spool.Body, error) {
	limit := int64(s.Config.Limits.Body)
	if sig == nil {
		req.markAuthenticated(who)
		return spool.Read(req.Body, req.Length, limit, io.Discard, x.SpoolDir)
	}
	// The record is written before the body is read, because a slow copy could otherwise outlast
	// the original's record. It is removed if the body fails, because an altered copy that
	// arrived first would otherwise get the original refused as a replay.
	record := sig.record
	if record.Tenant == "" {
		record.Trusted = who.Trusted
	}
	if err := x.Seen.Claim(record); err != nil {
		return nil, err
	}
	req.markAuthenticated(who)
	body, err := x.ReadSignedBody(req, sig, limit)
	if err != nil {
		x.Seen.Release(record)
	}
	return body, err
}

// markAuthenticated marks a known caller's connection, so that it is not closed to make room
// for others while a long body arrives.
func (r *Request) markAuthenticated(who *policy.Identity) {
	if body, fromNetwork := r.Body.(*NetworkBody); fromNetwork && who.Known {
		connlimit.Authenticated(body.ctx)
	}
}

// ReadSignedBody checks a body against its signed digest, and records nothing against replay.
func (x *Signatures) ReadSignedBody(req *Request, sig *Signature, limit int64) (*spool.Body, error) {
	if req.Length == 0 && !sig.Covers("content-digest") {
		return &spool.Body{}, nil
	}
	digest, errField := httpsig.NewDigestVerifier(req.Header)
	if !sig.Covers("content-digest") { // which checkCoverage has allowed
		return spool.Read(req.Body, req.Length, limit, io.Discard, x.SpoolDir)
	}
	var hash io.Writer = digest
	if errField != nil {
		hash = io.Discard
	}
	body, err := spool.Read(req.Body, req.Length, limit, hash, x.SpoolDir)
	switch {
	case err != nil:
		return nil, err
	case errField != nil:
		return body, errField
	}
	return body, digest.Verify()
}
