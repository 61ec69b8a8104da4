package interop_test

import (
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/delegation"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/biscuit"
	"github.com/parley-agents/parley/internal/wire/datalog"
	"github.com/parley-agents/parley/keys"
)

// A tokenPeer is python/aip_tokens.py, with three identities of ours.
type tokenPeer struct {
	t                *testing.T
	url              string
	alice, bob, dave delegation.Signer
}

type (
	tokenArgs  = map[string]any
	tokenReply struct{ Token, Code, Reason string }
)

var unsignedHops = delegation.VerifyOptions{UnsafeUnsignedHops: true}

func startTokenPeer(t *testing.T) *tokenPeer {
	p := &tokenPeer{t: t, url: "http://" + serve(t, python(t, "aip_tokens.py"))}
	for _, s := range []*delegation.Signer{&p.alice, &p.bob, &p.dave} {
		key, err := keys.Generate(keys.Ed25519)
		require.NoError(t, err)
		s.Key = key
		s.ID, err = identity.NewAIP(key.Public())
		require.NoError(t, err)
	}
	return p
}

func (p *tokenPeer) ask(function string, args tokenArgs) (reply tokenReply) {
	post(p.t, p.url+"/"+function, args, &reply)
	return reply
}

func (p *tokenPeer) mint(function string, args tokenArgs) (string, error) {
	reply := p.ask(function, args)
	if reply.Code != "" {
		return "", fmt.Errorf("%s: %s", reply.Code, reply.Reason)
	}
	return reply.Token, nil
}

func (p *tokenPeer) delegate(c *delegation.Chain, to identity.AIP, scopes ...string) (string, error) {
	return p.mint("delegate", tokenArgs{
		"token": c.Text, "issuer": c.Issuer(), "delegator": c.Holder(), "delegate": to,
		"scopes": append([]string{}, scopes...), "budget_cents": 10, "context": "from the reference",
	})
}

func verifyToken(text string, opts delegation.VerifyOptions) (*delegation.Chain, error) {
	token, err := delegation.Parse(text)
	if err != nil {
		return nil, err
	}
	return token.Verify(opts)
}

func (p *tokenPeer) chain(text string, err error) *delegation.Chain {
	p.t.Helper()
	require.NoError(p.t, err)
	c, err := verifyToken(text, unsignedHops)
	require.NoError(p.t, err)
	return c
}

// judge returns each side's code for a call, or "" if it allows the call.
func (p *tokenPeer) judge(text string, issuer identity.AIP, tool, domain string) (ours string, theirs tokenReply) {
	c, err := verifyToken(text, unsignedHops)
	if err == nil {
		err = c.Authorize(delegation.Request{Capability: tool, Domain: domain, Time: time.Now()})
	}
	if err != nil {
		ours = string(fault.CodeOf(err))
	}
	return ours, p.ask("authorize", tokenArgs{"token": text, "issuer": issuer, "tool": tool, "domain": domain})
}

// agree checks that both sides allow one tool and refuse another.
func (p *tokenPeer) agree(c *delegation.Chain, allowed, refused string) {
	p.t.Helper()
	for tool, want := range map[string]string{allowed: "", refused: "aip_scope_insufficient"} {
		ours, theirs := p.judge(c.Text, c.Issuer(), tool, "")
		assert.Equal(p.t, want, ours, tool)
		assert.Equal(p.t, want, theirs.Code, "%s: %s", tool, theirs.Reason)
	}
}

func (p *tokenPeer) issue() *delegation.Chain {
	return p.chain(delegation.Issue(p.alice, delegation.Grant{
		To: p.bob.ID, Scope: []string{"tool:search", "tool:read*"}, Domains: []string{"x", "y"}, Budget: new(delegation.USD(100)), Principal: "Zoë",
	}, time.Now()))
}

func TestAIPReferenceVerifiesOurTokens(t *testing.T) {
	p, now := startTokenPeer(t), time.Now()
	compact := p.chain(delegation.IssueCompact(p.alice, delegation.Grant{To: p.bob.ID, Scope: []string{"tool:search"}, Budget: new(delegation.USD(29))}, now))
	p.agree(compact, "tool:search", "tool:mail")
	p.agree(p.chain(compact.Upgrade(p.alice, now)), "tool:search", "tool:mail")

	root := p.issue()
	p.agree(root, "tool:read_file", "tool:mail")
	for _, g := range []delegation.Grant{
		{Scope: []string{"tool:search"}, MaxDepth: new(1), RequireProvenance: true},
		{Scope: []string{"tool:search", "tool:read_d*"}, Ephemeral: true},
		{Policy: `safe("tool:search"); ok($t) <- tool($t), safe($t); check if ok($t), $t != "a" && ($t.length() > 1 || false)`},
	} {
		g.To, g.Context = p.dave.ID, "owls & Zoë's bats"
		p.agree(p.chain(root.Delegate(p.bob, g, now)), "tool:search", "tool:read_file")
	}

	completed := p.chain(root.Complete(p.bob, delegation.Completion{Status: "failed", ResultHash: "sha256:" + strings.Repeat("0", 64)}))
	ours, theirs := p.judge(completed.Text, p.alice.ID, "tool:search", "")
	assert.Equal(t, "aip_token_malformed", ours)
	assert.Equal(t, ours, theirs.Code)
}

func TestAIPReferenceDelegatesOnOurTokens(t *testing.T) {
	p := startTokenPeer(t)
	signed := p.chain(p.issue().Delegate(p.bob, delegation.Grant{To: p.dave.ID, Context: "ours"}, time.Now()))
	theirs := p.chain(p.delegate(signed, p.bob.ID, "tool:read*"))
	p.agree(theirs, "tool:read_dir", "tool:search")
	again := p.chain(theirs.Delegate(p.bob, delegation.Grant{To: p.dave.ID, Scope: []string{"tool:read_file"}, Context: "ours"}, time.Now()))
	p.agree(again, "tool:read_file", "tool:read_dir")
	assert.True(t, signed.Proved())
	assert.False(t, again.Proved())
}

func TestWeAcceptTheAIPReferencesTokens(t *testing.T) {
	p := startTokenPeer(t)
	for dollars, want := range map[any]*delegation.USD{nil: nil, 0.29: new(delegation.USD(29))} {
		compact := p.chain(p.mint("compact", tokenArgs{"sub": p.bob.ID, "scope": []string{"tool:search"}, "budget_usd": dollars}))
		p.agree(compact, "tool:search", "tool:mail")
		assert.Equal(t, want, compact.Last().Budget)
	}
	for _, scopes := range [][]string{{"*"}, {"tool:*"}, {"tool:mail", "tool:search", "tool:read*"}} {
		root := p.chain(p.mint("chained", tokenArgs{"scopes": scopes, "budget_cents": 500, "principal": "ann", "domains": []string{"x"}}))
		assert.ElementsMatch(t, scopes, root.Last().Scope)
		narrowed := p.chain(p.delegate(root, p.alice.ID, "tool:search", "tool:read*"))
		inherited := p.chain(p.delegate(narrowed, p.bob.ID))
		p.agree(inherited, "tool:read_file", "tool:mail")
		assert.Equal(t, []any{p.bob.ID, "ann", []string{"x"}, delegation.USD(10)},
			[]any{inherited.Holder(), inherited.Principal, inherited.Last().Domains, *inherited.Last().Budget})
		_, err := verifyToken(inherited.Text, delegation.VerifyOptions{})
		assert.ErrorContains(t, err, "block 1 is unsigned")

		ours := p.chain(inherited.Delegate(p.bob, delegation.Grant{To: p.dave.ID, Scope: []string{"tool:search"}, Context: "ours"}, time.Now()))
		p.agree(ours, "tool:search", "tool:read_file")
		assert.False(t, inherited.Proved() || ours.Proved())
	}
}

func TestTheAIPReferencesJWTChainIsRefusedByName(t *testing.T) {
	p := startTokenPeer(t)
	for links := 1; links <= 2; links++ {
		text, err := p.mint("jwt_chain", tokenArgs{"links": links})
		require.NoError(t, err)
		_, err = delegation.Parse(text)
		assert.ErrorContains(t, err, "JWT chain")
		assert.Equal(t, fault.AIPTokenMalformed, fault.CodeOf(err))
	}
}

// randomHop states some of the limits, and one time in three it may overstep one.
func (p *tokenPeer) randomHop(random *rand.Rand) string {
	until := func(d time.Duration) string {
		return "check if time($t), $t <= " + time.Now().Add(d).UTC().Format(time.RFC3339) + ";"
	}
	limits := [][2][]string{
		{{`context("x");`}, {``, `context(" ");`, `context("x"); context("y");`, `context("x"); max_depth(9);`}},
		{{``, `principal("Zoë");`}, {`principal("eve");`}},
		{{``, ``, `domain("x");`, `domain("x"); domain("y");`}, {`domain("z");`, `domain("*");`}},
		{{``, ``, `budget_ceiling(100);`, `budget_ceiling(0);`}, {`budget_ceiling(101);`, `budget_ceiling(-1);`}},
		{
			{``, `check if tool($t), ["tool:search", "tool:read_file"].contains($t);`, `check if tool($t), ["tool:search"].contains($t) or tool($t), $t.starts_with("tool:read");`},
			{`check if tool($t);`, `check if tool($t), ["tool:search", "tool:mail"].contains($t);`, `check if tool($t), $t.starts_with("tool:");`},
		},
		{{``, ``, until(time.Duration(5+random.IntN(2)*5) * time.Minute)}, {until(2 * time.Hour), until(-time.Minute)}},
		{{``, ``, `check if depth($d), $d <= 2;`, `check if tool($t), $t != "tool:search";`}, {`check if depth($d), $d <= 0;`, `check if false;`}},
	}
	source, widened := fmt.Sprintf("delegator(%q); delegate(%[1]q);", p.bob.ID), random.IntN(3*len(limits))
	for i, limit := range limits {
		choices := limit[0]
		if i == widened {
			choices = limit[1]
		}
		source += choices[random.IntN(len(choices))]
	}
	return source
}

// forge signs a block as Bob, with none of the checks.
func (p *tokenPeer) forge(text, source string) (string, error) {
	data, err := base64.URLEncoding.DecodeString(text)
	require.NoError(p.t, err)
	token, err := biscuit.Parse(data)
	require.NoError(p.t, err)
	program, err := datalog.Parse(source)
	require.NoError(p.t, err)
	data, err = token.Append(p.bob.Key, program)
	return base64.URLEncoding.EncodeToString(data), err
}

func TestWeAllowNothingThatTheAIPReferenceRefuses(t *testing.T) {
	p, random, counts := startTokenPeer(t), rand.New(rand.NewPCG(1, 2)), map[string]int{}
	for range 80 {
		text, sources := p.issue().Text, ""
		for range 4 {
			var err error
			source := p.randomHop(random)
			if sources += source + "\n"; random.IntN(2) == 0 {
				text, err = p.forge(text, source)
			} else {
				text, err = p.mint("append", tokenArgs{"token": text, "issuer": p.alice.ID, "source": source})
			}
			require.NoError(t, err, sources)
			for _, call := range [][2]string{{"tool:search", ""}, {"tool:read_dir", "x"}, {"tool:read_file", "y"}, {"tool:mail", ""}} {
				ours, theirs := p.judge(text, p.alice.ID, call[0], call[1])
				require.Equal(t, theirs.Code == "", ours == "", "%v: we say %q and it says %q to\n%s", call, ours, theirs.Reason, sources)
				counts[ours]++
			}
		}
	}
	t.Log(counts)
	for _, code := range []string{"", "aip_scope_insufficient", "aip_budget_exceeded", "aip_token_expired", "aip_depth_exceeded", "aip_token_malformed"} {
		assert.Greater(t, counts[code], 20, "too few calls ended in %q", code)
	}
}
