package outbound

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"net/http"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/net/spool"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/a2a"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
)

const cardLife = 5 * time.Minute

// handOver is the sender's part of AIP's A2A flow. It adds the hop for the
// receiver, if the agent or a standing setting asks for one, and puts the token
// where A2A has it. issuable is all that this agent may give of our own authority.
func (c *Client) handOver(ctx context.Context, s *trust.Snapshot, to destination, call *call, asked []string, issuable []string) error {
	l, isPeer := to.(*link)
	if !isPeer {
		if asked != nil {
			return fault.RequestInvalid.Errorf("%s is for peers", field.Delegate).WithRemedy("Pin the receiver with `parley peer add --aip`.")
		}
		return nil
	}
	standing := s.Named(l.peer.Entry.Name).Entry.Delegate
	message := call.asA2A(asked != nil || standing != nil)
	if message == nil {
		standing = nil
	} else if err := call.takeToken(message.Token); err != nil {
		return err
	}
	if asked == nil && standing != nil && l.isDelegate(ctx, call.token) {
		standing = nil // the agent has added the hop itself
	}
	parent := call.token
	if asked != nil || standing != nil {
		grant, err := aip.ParseDelegate(asked, c.self.Now())
		if err != nil {
			return err
		}
		if standing != nil {
			issuable = standing
		}
		if err := l.addHop(ctx, call, grant, standing, issuable, message != nil); err != nil {
			return err
		}
	}
	hasPlace := message != nil && (message.Operation == a2a.Send || message.Token != "")
	if hasPlace && call.token != message.Token && !isReference(call.token) {
		call.setBody(message.WithToken(call.token, parent))
	}
	return nil
}

// asA2A returns the call's A2A request, if it is one. A call that has nothing to
// do with tokens is not parsed.
func (c *call) asA2A(delegating bool) *a2a.Request {
	if c.body.Size() > maxUnproved && !delegating && c.token == "" {
		return nil
	}
	body, err := c.body.Bytes()
	if err != nil || !delegating && c.token == "" && !bytes.Contains(body, []byte(a2a.TokenMember)) {
		return nil
	}
	message, _ := a2a.Read(c.method, c.target, c.header, body)
	return message
}

// maxUnproved is how far a receiver looks for a token that is only in the body.
const maxUnproved = 1 << 20

// takeToken makes a token in the body the call's own.
func (c *call) takeToken(inBody string) error {
	if c.token != "" && inBody != "" && c.token != inBody {
		return fault.AIPTokenMalformed.Errorf("the call has one token in its header, and another in metadata.aip_token")
	}
	c.token = cmp.Or(c.token, inBody)
	return checkToken(c.token)
}

func (c *call) setBody(body []byte) {
	c.body.Close()
	c.body = spool.Of(body)
	setDigest(c.header, int64(len(body)), sha256.Sum256(body))
}

func (l *link) isDelegate(ctx context.Context, token string) bool {
	chain, err := l.client.tokens.Read(ctx, token)
	return err == nil && chain.Last().Delegate == l.peer.AIP
}

// addHop delegates the call's token to the peer. A call without one gets a new
// token of ours. A standing scope is both the default and the limit.
func (l *link) addHop(ctx context.Context, call *call, grant delegation.Grant, standing, issuable []string, isA2A bool) (err error) {
	c, name := l.client, l.peer.Entry.Name
	if grant.To, err = l.receiver(ctx, isA2A); err != nil {
		return err
	}
	if standing != nil && !capability.CoversAll(standing, grant.Scope) {
		return fault.AIPScopeInsufficient.Errorf("the scope is beyond the `delegate` setting of %s", name)
	}
	grant.Context = cmp.Or(grant.Context, "a task for "+name)
	parent, err := c.parentToken(ctx, call.token, grant, standing, issuable)
	if err != nil {
		return err
	}
	if grant.Scope == nil && standing != nil {
		if grant.Scope = capability.Intersect(standing, parent.Last().Scope); grant.Scope == nil {
			return fault.AIPScopeInsufficient.Errorf("the token has nothing that the `delegate` setting of %s lists", name)
		}
	}
	chain, err := c.tokens.Delegate(ctx, parent.Text, grant)
	if err != nil {
		return err
	}
	call.token = chain.Text
	c.log.Record(audit.Entry{
		Event: audit.EventToken, Direction: audit.Out, Peer: name,
		OnBehalfOf: chain.Issuer().String(), Hop: chain.Last().ID, Grants: chain.Last().Scope,
	}, nil)
	return nil
}

// parentToken returns the token to add a hop to. A new one is issued to
// ourselves, since AIP's reference wants a delegation before the receiver.
func (c *Client) parentToken(ctx context.Context, token string, grant delegation.Grant, standing, issuable []string) (*delegation.Chain, error) {
	if token != "" {
		return c.tokens.Read(ctx, token)
	}
	if grant.Scope == nil {
		grant.Scope = standing
	}
	if grant.Scope == nil {
		return nil, fault.AIPTokenMissing.Errorf("there is no token to delegate, and no scope for a new one").
			WithRemedy(`Send a token in Parley-Token, or write: Parley-Delegate: scope="call", context="why"`)
	}
	if !capability.CoversAll(issuable, grant.Scope) {
		return nil, fault.Forbidden.Errorf("this user may not issue that scope").WithRemedy("List it under `socket.issue_scope`.")
	}
	return c.tokens.Issue(ctx, delegation.Grant{Scope: grant.Scope, Budget: grant.Budget, Expires: grant.Expires}, false)
}

// receiver returns the identity to delegate to. It is always the pinned one,
// which an A2A agent's card must name too.
func (l *link) receiver(ctx context.Context, isA2A bool) (identity.AIP, error) {
	id, err := l.client.tokens.Who(l.peer.Entry.Name)
	if err != nil {
		return id, err
	}
	if isA2A {
		if _, err := l.card.Get(ctx); err != nil {
			return id, err
		}
	}
	if id.DocumentURL() != "" {
		err = l.client.authenticate(ctx, id)
	}
	return id, err
}

// checkCard needs no signature on the card, which comes over a proved connection.
func (l *link) checkCard(now time.Time) (struct{}, time.Time, error) {
	ctx, cancel := context.WithTimeout(l.client.life, fetch.Timeout)
	defer cancel()
	var named identity.AIP
	card, err := l.get(ctx, a2a.CardPath)
	if err == nil {
		named, err = a2a.CardIdentity(card)
	}
	switch code := fault.CodeOf(err); {
	case code == fault.Unreachable || code == fault.ServerUnverified:
		err = l.failedAt("card", err)
	case err != nil:
		err = l.failedAt("card", fault.CardInvalid.Errorf("%s: %w", a2a.CardPath, err))
	case named != l.peer.AIP:
		err = l.failedAt("card", fault.CardInvalid.Errorf("its card names %q, and it is pinned as %s", named, l.peer.AIP).
			WithRemedy("Run the whole line that the peer's `parley id` prints, with --aip."))
	}
	return struct{}{}, now.Add(cardLife), err
}

func (l *link) get(ctx context.Context, target string) ([]byte, error) {
	resp, err := l.viaBound(ctx, func(l *link) (*http.Response, error) { return l.open(ctx, target) })
	if err != nil {
		return nil, err
	}
	return fetch.Body(resp)
}

func (l *link) open(ctx context.Context, target string) (*http.Response, error) {
	resp, _, err := l.roundTrip(ctx, func(o origin.Origin) (*http.Request, error) {
		return http.NewRequestWithContext(ctx, http.MethodGet, o.String()+target, nil)
	})
	return resp, err
}
