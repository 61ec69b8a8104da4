package delegation_test

import (
	"fmt"
	"time"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/keys"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newAgent() delegation.Signer {
	key := must(keys.Generate(keys.Ed25519))
	return delegation.Signer{ID: must(identity.NewAIP(key.Public())), Key: key}
}

// Alice grants Bob every tool, Bob passes one on to Dave, and a receiver that
// trusts only Alice judges Dave's calls.
func Example() {
	alice, bob, dave, now := newAgent(), newAgent(), newAgent(), time.Now()

	text := must(delegation.Issue(alice, delegation.Grant{To: bob.ID, Scope: []string{"tool:*"}}, now))

	held := must(must(delegation.Parse(text)).Verify(delegation.VerifyOptions{}))
	text = must(held.Delegate(bob, delegation.Grant{To: dave.ID, Scope: []string{"tool:search"}, Context: "find owls"}, now))

	token := must(delegation.Parse(text))
	if token.Issuer() != alice.ID {
		return
	}
	chain := must(token.Verify(delegation.VerifyOptions{}))
	fmt.Println("the caller must prove that it is Dave:", chain.Holder() == dave.ID)
	fmt.Println(chain.Authorize(delegation.Request{Capability: "tool:search", Time: now}))
	fmt.Println(chain.Authorize(delegation.Request{Capability: "tool:mail", Time: now}))
	// Output:
	// the caller must prove that it is Dave: true
	// <nil>
	// aip_scope_insufficient: the token's scope does not cover "tool:mail"
}
