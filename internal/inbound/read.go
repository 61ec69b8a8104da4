package inbound

import (
	"errors"
	"io"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/connlimit"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/trust"
)

// read takes the call's body, and has the route's protocol say what it asks for.
func (c *call) read() error {
	if err := c.takeBody(); errors.Is(err, fault.DigestMismatch) && c.forgetSignature(err) {
		// A body that is not the signed one undoes the signature.
		if err := c.decideEarly(); err != nil {
			return err
		}
	} else if err != nil {
		return err
	}
	switch c.req.protocol() {
	case config.ProtocolMCP:
		return c.gate.mcp.read(c)
	case config.ProtocolA2A:
		return c.gate.a2a.read(c)
	}
	return nil
}

// takeBody reads the body. The bodies of all unknown callers share one limit on memory and disk.
func (c *call) takeBody() (err error) {
	if c.req.Length != 0 && !c.who().Known {
		var arrived func()
		c.lodger, arrived = c.gate.room.lodge(c.ctx, c.req, int64(c.snapshot.Config.Limits.Body))
		defer arrived()
	}
	c.body, err = c.gate.readBody(c.snapshot, c.req, c.who(), c.facts.signature)
	if c.lodger != nil && c.lodger.ctx.Err() != nil {
		return ended(c.lodger.ctx)
	}
	return err
}

// addOwned adds a session, task or context that the message names to the call's
// action. A store that cannot be asked is an error, and never an unknown id,
// since a client gives up a session that it is told is unknown.
func (c *call) addOwned(kind policy.Kind, id string) error {
	owned, needs, err := c.gate.owners.Find(kind, id)
	action := &c.facts.action
	action.Owned, action.Needs = append(action.Owned, owned), append(action.Needs, needs...)
	return err
}

// readBody takes a request's body, and for a signed request makes sure that it
// is the signed body and that the request is new. Close what it returns, even
// with an error: a body that is merely not the signed one is returned.
func (g *Gate) readBody(s *trust.Snapshot, req *Request, who *policy.Identity, sig *signed) (*spool.Body, error) {
	limit := int64(s.Config.Limits.Body)
	if sig == nil {
		req.proved(who)
		return spool.Read(req.Body, req.Length, limit, io.Discard, g.spoolDir)
	}
	// The claim comes before the body, or a slow copy could outlast the record
	// of the original. It is given back if the body fails, or else an altered
	// copy that arrived first would get the original refused as a replay.
	once := sig.once
	if once.Tenant == "" {
		once.Trusted = who.Trusted
	}
	if err := g.seen.Claim(once); err != nil {
		return nil, err
	}
	req.proved(who)
	body, err := g.readSignedBody(req, sig, limit)
	if err != nil {
		g.seen.Release(once)
	}
	return body, err
}

// proved marks a known caller's connection, so that it is not closed to make room
// for others while a long body arrives.
func (r *Request) proved(who *policy.Identity) {
	if body, fromNetwork := r.Body.(*moving); fromNetwork && who.Known {
		connlimit.Authenticated(body.ctx)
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
