package outbound

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/outbound/peer"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/a2a"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/field"
)

// A Delegator adds the receiver's hop to the token of an outgoing call. It needs all of its fields.
type Delegator struct {
	Issuer *aip.Issuer
	Signer *sign.Signer
	Log    audit.Recorder
}

// handOver is the sender's part of AIP's A2A flow. It adds the hop for the
// receiver, if the agent or the peer's `delegate` setting asks for one, and puts the token
// where A2A has it. issuable is all that the local user may put in a new token.
func (d *Delegator) handOver(ctx context.Context, s *trust.Snapshot, to destination, call *sign.Call, asked []string, issuable []string) error {
	l, isPeer := to.(*peer.Link)
	if !isPeer {
		if asked != nil {
			return fault.RequestInvalid.Errorf("%s is for peers", field.Delegate).WithRemedy("Pin the receiver with `parley peer add --aip`.")
		}
		return nil
	}
	configured := s.ByName(l.Peer().Entry.Name).Entry.Delegate
	message := asA2A(call, asked != nil || configured != nil)
	if message == nil {
		configured = nil
	} else if err := takeToken(call, message.Token); err != nil {
		return err
	}
	if asked == nil && configured != nil && d.isDelegate(ctx, l, call.Token) {
		configured = nil // the agent has added the hop itself
	}
	parent := call.Token
	if asked != nil || configured != nil {
		grant, err := aip.ParseDelegate(asked, d.Issuer.Now())
		if err != nil {
			return err
		}
		if configured != nil {
			issuable = configured
		}
		if err := d.addHop(ctx, l, call, grant, configured, issuable, message != nil); err != nil {
			return err
		}
	}
	hasPlace := message != nil && (message.Operation == a2a.Send || message.Token != "")
	if hasPlace && call.Token != message.Token && !sign.IsReference(call.Token) {
		body := message.WithToken(call.Token, parent)
		call.SetBody(spool.Of(body), sha256.Sum256(body))
	}
	return nil
}

// asA2A returns the call's A2A request, if it is one. A call that has nothing to
// do with tokens is not parsed.
func asA2A(c *sign.Call, delegating bool) *a2a.Request {
	if c.Body.Size() > maxUnproved && !delegating && c.Token == "" {
		return nil
	}
	body, err := c.Body.Bytes()
	if err != nil || !delegating && c.Token == "" && !bytes.Contains(body, []byte(a2a.TokenMember)) {
		return nil
	}
	message, _ := a2a.Read(c.Method, c.Target, c.Header, body)
	return message
}

// maxUnproved is how far a receiver looks for a token that is only in the body.
const maxUnproved = 1 << 20

// takeToken makes a token in the body the call's own.
func takeToken(c *sign.Call, inBody string) error {
	if c.Token != "" && inBody != "" && c.Token != inBody {
		return fault.AIPTokenMalformed.Errorf("the call has one token in its header, and another in metadata.aip_token")
	}
	c.Token = cmp.Or(c.Token, inBody)
	return sign.CheckToken(c.Token)
}

func (d *Delegator) isDelegate(ctx context.Context, l *peer.Link, token string) bool {
	chain, err := d.Issuer.Verifier.Read(ctx, token)
	return err == nil && chain.Last().Delegate == l.Peer().AIP
}

// addHop delegates the call's token to the peer. A call without one gets a new
// token of ours. The peer's `delegate` setting is both the default scope and the limit.
func (d *Delegator) addHop(ctx context.Context, l *peer.Link, call *sign.Call, grant delegation.Grant, configured, issuable []string, isA2A bool) (err error) {
	name := l.Peer().Entry.Name
	if grant.To, err = d.receiver(ctx, l, isA2A); err != nil {
		return err
	}
	if configured != nil && !capability.CoversAll(configured, grant.Scope) {
		return fault.AIPScopeInsufficient.Errorf("the scope is beyond the `delegate` setting of %s", name)
	}
	grant.Context = cmp.Or(grant.Context, "a task for "+name)
	parent, err := d.parentToken(ctx, call.Token, grant, configured, issuable)
	if err != nil {
		return err
	}
	if grant.Scope == nil && configured != nil {
		grant.Scope = capability.Intersect(configured, parent.Last().Scope)
		if grant.Scope == nil {
			return fault.AIPScopeInsufficient.Errorf("the token has nothing that the `delegate` setting of %s lists", name)
		}
	}
	chain, err := d.Issuer.Delegate(ctx, parent.Text, grant)
	if err != nil {
		return err
	}
	call.Token = chain.Text
	d.Log.Record(audit.Entry{
		Event: audit.EventToken, Direction: audit.Out, Peer: name,
		OnBehalfOf: chain.Issuer().String(), Hop: chain.Last().ID, Grants: chain.Last().Scope,
	}, nil)
	return nil
}

// parentToken returns the token to add a hop to. A new one is issued to
// ourselves, since AIP's reference wants a delegation before the receiver.
func (d *Delegator) parentToken(ctx context.Context, token string, grant delegation.Grant, configured, issuable []string) (*delegation.Chain, error) {
	if token != "" {
		return d.Issuer.Verifier.Read(ctx, token)
	}
	if grant.Scope == nil {
		grant.Scope = configured
	}
	if grant.Scope == nil {
		return nil, fault.AIPTokenMissing.Errorf("there is no token to delegate, and no scope for a new one").
			WithRemedy(`Send a token in Parley-Token, or write: Parley-Delegate: scope="call", context="why"`)
	}
	if !capability.CoversAll(issuable, grant.Scope) {
		return nil, fault.Forbidden.Errorf("this user may not issue that scope").WithRemedy("List it under `socket.issue_scope`.")
	}
	return d.Issuer.Issue(ctx, delegation.Grant{Scope: grant.Scope, Budget: grant.Budget, Expires: grant.Expires}, false)
}

// receiver returns the identity to delegate to. It is always the pinned one,
// which an A2A agent's card must name too.
func (d *Delegator) receiver(ctx context.Context, l *peer.Link, isA2A bool) (identity.AIP, error) {
	id, err := d.Issuer.Who(l.Peer().Entry.Name)
	if err != nil {
		return id, err
	}
	if isA2A {
		if err := l.CheckCard(ctx); err != nil {
			return id, err
		}
	}
	if id.DocumentURL() != "" {
		err = d.Signer.CheckReceiver(ctx, id)
	}
	return id, err
}
