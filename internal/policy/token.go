package policy

import (
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/capability"
)

// maxEvaluatedGrants bounds the evaluations of Datalog that listing a token's grants can cost.
const maxEvaluatedGrants = 16

// ourselves is the entry for this daemon as an issuer.
var ourselves = &Peer{Allow: []string{"*"}, MayDelegate: true}

func (t *Trust) issuer(id identity.AIP) *Peer {
	if id == t.Tokens.Self {
		return ourselves
	}
	return t.Issuer
}

// CheckIssuer is the part of [Decide] that needs only the name of a token's
// issuer. Call it before the token is verified, since that may fetch keys. It
// returns the issuer's entry.
func CheckIssuer(id identity.AIP, trust Trust) (*Peer, error) {
	return trust.checkIssuer(id, trust.pinned(nil))
}

// checkIssuer lets a peer that may not delegate present its own tokens, since
// they give it nothing that it lacks.
func (t *Trust) checkIssuer(id identity.AIP, presenter *Peer) (*Peer, error) {
	switch issuer := t.issuer(id); {
	case issuer == nil:
		return nil, fault.AIPIdentityUnresolvable.Errorf("the issuer %s is not a peer", id).
			WithRemedy("To honour its tokens, pin it with `parley peer add --may-delegate --allow …`.")
	case !issuer.MayDelegate && (presenter == nil || presenter.Name != issuer.Name):
		return nil, fault.AIPIdentityUnresolvable.Errorf("the issuer %s may not delegate", issuer.Name).
			WithRemedy("To honour its tokens, run its `parley peer add` line again with --may-delegate.")
	default:
		return issuer, nil
	}
}

// CheckToken is the part of [Decide] that concerns a token alone. It reports
// why the token would not allow a request by its rightful holder.
func CheckToken(chain *delegation.Chain, request delegation.Request, trust Trust) error {
	token := &Token{Chain: chain, Presenter: chain.Holder()}
	if err := trust.checkToken(token, nil, request.Time); err != nil {
		return err
	}
	return tokenAllows(token, trust.issuer(chain.Issuer()), request)
}

// checkToken reports why a token is not honoured at all.
func (t *Trust) checkToken(token *Token, presenter *Peer, now time.Time) error {
	issuer, err := t.checkIssuer(token.Issuer(), presenter)
	if err != nil {
		return err
	}
	switch minimum, _ := delegation.ParseProfile(t.Tokens.MinimumProfile); {
	case !token.Proved() && !issuer.UnsignedHops:
		return fault.AIPSignatureInvalid.Errorf("a hop is not signed by its delegator, and the issuer is not marked unsigned_hops")
	case token.Profile == delegation.Advanced && !t.Tokens.AdvancedPolicy:
		return fault.AIPTokenMalformed.Errorf("the token has recursive rules, and advanced_policy is off")
	case t.Tokens.MinimumProfile != "" && !token.Compact && token.Profile < minimum:
		return fault.AIPScopeInsufficient.Errorf("the token's policy is %s, below minimum_policy_profile", token.Profile)
	}
	if err := token.CheckTime(now, t.Tokens.ClockSkew); err != nil {
		return err
	}
	switch {
	case t.TokenWithdrawn != nil:
		return t.TokenWithdrawn
	case !token.Presenter.IsZero() || issuer.Bearer:
		return nil
	case token.Unproved != nil:
		return token.Unproved
	}
	return fault.AIPSignatureInvalid.Errorf("the call is not signed by the token's holder, and the issuer is not marked bearer")
}

// tokenAllows checks a request against the token, and against its issuer's allow list.
func tokenAllows(token *Token, issuer *Peer, request delegation.Request) error {
	if err := token.Authorize(request); err != nil {
		return err
	}
	if request.Capability != "" && !capability.Covers(issuer.Allow, request.Capability) {
		return fault.AIPScopeInsufficient.Errorf("the token gives %s, but its issuer is not allowed that here", request.Capability)
	}
	return nil
}

func tokenScope(token *Token, issuer *Peer) []string {
	return capability.Intersect(token.Last().Scope, issuer.Allow)
}

// tokenGrants returns the capabilities that the agent is told of. A Datalog policy cannot be
// evaluated for a whole prefix, so for a token that has one, only the exact capabilities that pass
// are listed.
func tokenGrants(token *Token, issuer *Peer, now time.Time) []string {
	grants := tokenScope(token, issuer)
	if token.Profile == delegation.Simple {
		return grants
	}
	return slices.DeleteFunc(grants[:min(len(grants), maxEvaluatedGrants)], func(c string) bool {
		return strings.HasSuffix(c, "*") || token.Authorize(delegation.Request{Capability: c, Time: now}) != nil
	})
}
