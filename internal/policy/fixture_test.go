package policy_test

import (
	"crypto/sha256"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/keys"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

const version = "aitp/0.3"

var (
	now = time.Date(2026, 3, 22, 12, 0, 0, 0, time.UTC)

	// Alice is a peer, Dave is nobody to us, and we are Bob.
	alice, bob, dave = newAgent("alice"), newAgent("bob"), newAgent("dave")
)

type agent struct {
	name string
	key  keys.PublicKey
	aid  identity.AID
	delegation.Signer
}

func newAgent(name string) agent {
	seed := sha256.Sum256([]byte(name))
	root := must(keys.FromSeed(keys.Ed25519, seed[:]))
	key := root.Public()
	return agent{name, key, must(identity.NewAID(key)), delegation.Signer{ID: must(identity.NewAIP(key)), Key: root}}
}

func (a agent) entry(allow ...string) *policy.Peer {
	return &policy.Peer{Name: a.name, AID: a.aid.String(), Pin: a.key, Allow: allow, Version: version, MayDelegate: true}
}

func (a agent) signer() *policy.Signer { return &policy.Signer{ID: "urn:" + a.name, Key: a.key} }

func (a agent) tct(grants ...string) *policy.TCT {
	return &policy.TCT{ID: "tct of " + a.name, Holder: a.aid, Grants: grants, Expires: now.Add(time.Hour), Version: version}
}

// issues returns a token of a's that its holder presents.
func (a agent) issues(grant delegation.Grant) *policy.Token {
	chain := must(must(delegation.Parse(must(delegation.Issue(a.Signer, grant, now)))).Verify(delegation.VerifyOptions{}))
	return &policy.Token{Chain: chain, Presenter: chain.Holder()}
}

// A call is the arguments of Decide.
type call struct {
	caller policy.Caller
	action policy.Action
	route  policy.Route
	trust  policy.Trust
	at     time.Time
}

func (c call) decide() policy.Decision {
	c.trust.Tokens.Self = bob.ID
	return policy.Decide(c.caller, c.action, c.route, c.trust, c.at)
}

// callers makes each kind of caller. Where one has grants, they are the ones given.
var callers = map[string]func(grants ...string) call{
	"anonymous": func(...string) call { return call{at: now} },
	"named":     func(...string) call { return call{caller: policy.Caller{Client: "owl"}, at: now} },
	"bad signature": func(...string) call {
		return call{caller: policy.Caller{Failure: errSignature}, at: now}
	},
	"stranger": func(...string) call { return call{caller: policy.Caller{Signer: dave.signer()}, at: now} },
	"listed signer": func(...string) call {
		return call{caller: policy.Caller{Signer: dave.signer()}, trust: policy.Trust{Listed: true}, at: now}
	},
	"tenant": func(...string) call {
		return call{caller: policy.Caller{Tenant: &policy.Tenant{Name: "acme", KeyID: "k1", Key: dave.key}}, at: now}
	},
	"signer peer": func(grants ...string) call {
		return call{caller: policy.Caller{Signer: alice.signer()}, trust: policy.Trust{Peer: alice.entry(grants...)}, at: now}
	},
	"peer": func(grants ...string) call {
		entry := alice.entry(grants...)
		return call{caller: policy.Caller{TCT: alice.tct(grants...)}, trust: policy.Trust{Peer: entry, Pinned: entry}, at: now}
	},
	"OIDC peer": func(grants ...string) call {
		tct := alice.tct(grants...)
		tct.Issuer, tct.Subject = "https://login.example", "ci"
		return call{caller: policy.Caller{TCT: tct}, trust: policy.Trust{Peer: alice.entry(grants...)}, at: now}
	},
	"delegate": func(grants ...string) call {
		tct := dave.tct(grants...)
		tct.Source, tct.Delegator = "tct of alice", alice.aid
		return call{caller: policy.Caller{TCT: tct}, trust: policy.Trust{Delegator: alice.entry(grants...)}, at: now}
	},
	"token holder": func(grants ...string) call {
		token := alice.issues(delegation.Grant{To: dave.ID, Scope: grants})
		return call{caller: policy.Caller{Signer: dave.signer(), Token: token}, trust: policy.Trust{Issuer: alice.entry(grants...)}, at: now}
	},
	"bearer": func(grants ...string) call {
		token, issuer := alice.issues(delegation.Grant{To: dave.ID, Scope: grants}), alice.entry(grants...)
		token.Presenter, issuer.Bearer = identity.AIP{}, true
		return call{caller: policy.Caller{Token: token}, trust: policy.Trust{Issuer: issuer}, at: now}
	},
}
