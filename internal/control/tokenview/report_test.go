package tokenview

import (
	"html"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/localapi"
)

var noon = time.Date(2026, 3, 22, 12, 0, 0, 0, time.UTC)

func sample() *localapi.Token {
	const alice, bob, dave = "aip:web:a.example/alice", "aip:web:b.example/bob", "aip:web:d.example/dave"
	return &localapi.Token{
		Token: "the-credential", Format: "chained", Profile: "simple", Issuer: alice, Holder: dave, MaxDepth: 3, Proved: true, At: noon,
		Names: map[string]string{alice: "alice", bob: "bob"},
		Hops: []localapi.Hop{
			{ID: "one", Delegator: alice, Delegate: bob, Signed: true, Scope: []string{"call", "tool:*"}, ExpiresAt: noon.Add(time.Hour)},
			{ID: "two", Delegator: bob, Delegate: dave, Signed: true, Context: "owls", Scope: []string{"tool:search"}, ExpiresAt: noon.Add(time.Minute)},
		},
		Completion: &localapi.Completion{Executor: dave, Status: "completed", ResultHash: "sha256:00", VerificationStatus: "self_reported"},
	}
}

// outputs returns the tree and the page.
func outputs(t *testing.T, token *localapi.Token) []string {
	report := New(token, noon)
	var page strings.Builder
	require.NoError(t, report.HTML(&page))
	return []string{report.Text(), page.String()}
}

func TestBothAnswerTheQuestionsWithoutTheCredential(t *testing.T) {
	for _, out := range outputs(t, sample()) {
		for _, want := range []string{
			"As of 2026-03-22T12:00:00Z", "alice, for call, tool:*", "alice → bob → aip:web:d.example/dave", "delegations: 1 of at most 3",
			"dave reports: completed", "nobody else has signed", "Every block is signed", caveat,
		} {
			assert.Contains(t, out, want)
		}
		assert.NotContains(t, out, "the-credential")
	}
}

func TestAnUnsignedHopIsNeverProved(t *testing.T) {
	token := sample()
	token.Hops[1].Signed = false
	for _, out := range outputs(t, token) {
		assert.Contains(t, out, "NOT PROVED")
		assert.Contains(t, out, "UNSIGNED: only asserted")
		assert.Contains(t, out, "bob → (UNSIGNED) aip:web:d.example/dave")
		assert.NotContains(t, out, "Every block is signed")
	}
}

func TestWhatAHopGaveUp(t *testing.T) {
	type hop = localapi.Hop
	for want, pair := range map[string][2]hop{
		"(nothing)":                       {{Scope: []string{"a*", "ab"}, BudgetUSD: "1.00"}, {Scope: []string{"a*"}, BudgetUSD: "1.00"}},
		"call; tool:* except tool:a":      {{Scope: []string{"call", "tool:*"}}, {Scope: []string{"tool:a"}}},
		"every other domain":              {{}, {Domains: []string{"a"}}},
		"calls at b":                      {{Domains: []string{"a", "b"}}, {Domains: []string{"a"}}},
		"budget: unlimited → $0.00":       {{}, {BudgetUSD: "0.00"}},
		"budget: $5.00 → $0.50":           {{BudgetUSD: "5.00"}, {BudgetUSD: "0.50"}},
		"time: ends 1h10m sooner":         {{ExpiresAt: noon.Add(70 * time.Minute)}, {ExpiresAt: noon}},
		"work without provenance":         {{}, {RequireProvenance: true}},
		"whatever its policy refuses":     {{}, {Policy: []string{"check if true"}}},
		`"a, b"; time: ends 1m10s sooner`: {{Scope: []string{"a, b"}, ExpiresAt: noon.Add(70 * time.Second)}, {ExpiresAt: noon}},
	} {
		assert.Equal(t, want, strings.Join(gaveUp(pair[0], pair[1]), "; "))
	}
}

func TestTheStatedTimeDecidesExpiry(t *testing.T) {
	token, end := sample(), noon.Add(time.Minute)
	assert.Contains(t, New(token, noon).Standing, ": not expired")
	assert.Contains(t, New(token, end).Standing, "it has expired since")
	token.At = end
	assert.Contains(t, New(token, noon).Standing, "already expired")
}

func TestTokenTextStaysText(t *testing.T) {
	const evil = "<script src=//x>\x1b[2J\nforged\u202e"
	list := []string{evil}
	hop := localapi.Hop{ID: evil, Delegator: evil, Delegate: evil + "2", Context: evil, Scope: list, Domains: list, BudgetUSD: evil, Policy: list}
	review := localapi.Review{Reviewer: evil, VerificationStatus: evil}
	both := outputs(t, &localapi.Token{
		Format: evil, Profile: evil, Issuer: evil, Principal: evil, Hash: evil, Warnings: list, Names: map[string]string{evil: evil},
		Hops: []localapi.Hop{hop, {}, hop}, Countersignature: &review, Attestations: []localapi.Review{review},
		Completion: &localapi.Completion{Executor: evil, Status: evil, ResultHash: evil, VerificationStatus: evil, CostUSD: evil, LDPProvenanceID: evil},
	})
	for _, out := range both {
		assert.Contains(t, html.UnescapeString(out), `<script src=//x>\x1b[2J\nforged\u202e`)
		assert.NotRegexp(t, "\x1b|\u202e|\nforged", out)
	}
	assert.NotRegexp(t, `<(script|img|link|iframe|a)\b|url\(|@import|ZgotmplZ`, both[1])
	assert.Equal(t, evil, list[0], "the token is left as it was")
}

func TestLongTextIsFoldedWithinTheTree(t *testing.T) {
	for _, line := range []string{strings.Repeat("é", 300), strings.Repeat("öwl ", 90), strings.Repeat(" ", 300) + "x"} {
		parts := fold(line)
		for _, part := range parts {
			assert.LessOrEqual(t, utf8.RuneCountInString(part), valueWidth+2)
		}
		assert.Equal(t, strings.ReplaceAll(line, " ", ""), strings.ReplaceAll(strings.Join(parts, ""), " ", ""))
	}
}
