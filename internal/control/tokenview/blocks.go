package tokenview

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/localapi"
)

func (t view) blocks() (blocks []Block) {
	for i := range t.Hops {
		blocks = append(blocks, t.hop(i))
	}
	closing := func(by, did string, depth int, rows ...Row) {
		blocks = append(blocks, Block{Title: t.who(by) + " " + did, Signature: "signed", Signed: true, Depth: depth, Rows: rows})
	}
	if c := t.Completion; c != nil {
		closing(c.Executor, "reports: "+word(c.Status), len(t.Hops), t.completion()...)
	}
	if r := t.Countersignature; r != nil {
		closing(r.Reviewer, "countersigns: "+verdict(*r), len(t.Hops)+1)
	}
	for _, r := range t.Attestations {
		closing(r.Reviewer, "attests: "+verdict(r), len(t.Hops)+1)
	}
	return blocks
}

func (t view) hop(i int) Block {
	h := t.Hops[i]
	b := Block{Title: t.who(h.Delegator) + " → " + t.delegate(h), Signature: "signed", Signed: h.Signed, Depth: i}
	if !h.Signed {
		b.Signature = "UNSIGNED: only asserted"
	}
	if h.Context != "" {
		b.Rows = append(b.Rows, row("why", strconv.Quote(h.Context)))
	}
	b.Rows = append(b.Rows, row("scope", words(h.Scope)), row("limits", limits(h)))
	if len(h.Policy) > 0 {
		b.Rows = append(b.Rows, row("policy", slices.Clone(h.Policy)...))
	}
	if i > 0 {
		b.Rows = append(b.Rows, row("gave up", gaveUp(t.Hops[i-1], h)...))
	}
	b.Rows = append(b.Rows, row("id", word(h.ID)))
	return b
}

func (t view) delegate(h localapi.Hop) string {
	switch {
	case h.Delegate == "":
		return "(itself)"
	case h.Ephemeral:
		return t.who(h.Delegate) + " (ephemeral)"
	}
	return t.who(h.Delegate)
}

func limits(h localapi.Hop) string {
	parts := []string{"until " + stamp(h.ExpiresAt)}
	if h.BudgetUSD != "" {
		parts = append(parts, "up to "+dollars(h.BudgetUSD)+" a call")
	}
	if len(h.Domains) > 0 {
		parts = append(parts, "only at "+words(h.Domains))
	}
	if h.RequireProvenance {
		parts = append(parts, "provenance required")
	}
	return strings.Join(parts, "; ")
}

// gaveUp lists what the parent allowed and the hop does not.
func gaveUp(parent, h localapi.Hop) (lost []string) {
	for _, c := range parent.Scope {
		switch kept := capability.Intersect([]string{c}, h.Scope); {
		case len(kept) == 0:
			lost = append(lost, word(c))
		case !capability.Covers(h.Scope, c):
			lost = append(lost, word(c)+" except "+words(kept))
		}
	}
	dropped := slices.DeleteFunc(slices.Clone(parent.Domains), func(d string) bool { return slices.Contains(h.Domains, d) })
	if len(dropped) > 0 {
		lost = append(lost, "calls at "+words(dropped))
	} else if len(parent.Domains) == 0 && len(h.Domains) > 0 {
		lost = append(lost, "every other domain")
	}
	if parent.BudgetUSD == "" && h.BudgetUSD != "" {
		lost = append(lost, "budget: unlimited → "+dollars(h.BudgetUSD))
	} else if parent.BudgetUSD != h.BudgetUSD {
		lost = append(lost, "budget: "+dollars(parent.BudgetUSD)+" → "+dollars(h.BudgetUSD))
	}
	if sooner := parent.ExpiresAt.Sub(h.ExpiresAt); sooner > 0 {
		lost = append(lost, "time: ends "+config.Duration(sooner).Short()+" sooner")
	}
	if h.RequireProvenance && !parent.RequireProvenance {
		lost = append(lost, "work without provenance")
	}
	if len(h.Policy) > 0 {
		lost = append(lost, "whatever its policy refuses")
	}
	if len(lost) == 0 {
		return []string{"(nothing)"}
	}
	return lost
}

func (t view) completion() []Row {
	c := t.Completion
	rows := []Row{row("result", word(c.ResultHash))}
	if spent := spent(c); spent != "" {
		rows = append(rows, row("spent", spent))
	}
	if t.Hash != "" {
		rows = append(rows, row("token", word(t.Hash)))
	}
	return rows
}

func spent(c *localapi.Completion) string {
	var parts []string
	if c.CostUSD != "" {
		parts = append(parts, dollars(c.CostUSD))
	}
	if c.TokensUsed != nil {
		parts = append(parts, fmt.Sprint(*c.TokensUsed, " model tokens"))
	}
	if c.DurationMS != nil {
		parts = append(parts, fmt.Sprint(*c.DurationMS, " ms"))
	}
	return strings.Join(parts, ", ")
}

func verdict(r localapi.Review) string {
	text := "REJECTED"
	if r.Verified {
		text = "accepted"
	}
	if r.VerificationStatus != "" {
		text += " (" + word(r.VerificationStatus) + ")"
	}
	return text
}

// answers returns the answers to the five questions that AIP asks of an audit token.
func (t view) answers() []Row {
	return []Row{
		row("Who authorized?", t.whoAuthorized()...),
		row("Through whom?", t.throughWhom()...),
		row("What constraints?", t.constraints()...),
		row("What happened?", t.whatHappened()...),
		row("Was it verified?", t.wasItVerified()...),
	}
}

func (t view) whoAuthorized() []string {
	lines := []string{t.who(t.Issuer) + ", for " + words(t.Hops[0].Scope)}
	if t.Principal != "" {
		lines = append(lines, "the chain names the principal "+strconv.Quote(t.Principal))
	}
	return lines
}

func (t view) throughWhom() []string {
	path := t.who(t.Issuer)
	for _, h := range t.Hops {
		if h.Signed {
			path += " → " + t.delegate(h)
		} else {
			path += " → (UNSIGNED) " + t.delegate(h)
		}
	}
	if !t.proved() {
		return []string{path, "not proved from the first unsigned hop on"}
	}
	return []string{path}
}

func (t view) constraints() []string {
	lines := []string{words(t.last().Scope), limits(t.last()), fmt.Sprintf("delegations: %d of at most %d", len(t.Hops)-1, t.MaxDepth)}
	for _, h := range t.Hops {
		lines = append(lines, h.Policy...)
	}
	return lines
}

func (t view) whatHappened() []string {
	c := t.Completion
	if c == nil {
		return []string{"not recorded: the token has no completion"}
	}
	report := t.who(c.Executor) + " reports: " + word(c.Status)
	if spent := spent(c); spent != "" {
		report += ", for " + spent
	}
	return []string{report, word(c.ResultHash)}
}

func (t view) wasItVerified() []string {
	c := t.Completion
	if c == nil {
		return []string{"there is no result to verify"}
	}
	lines := []string{t.who(c.Executor) + ", the executor, says: " + word(c.VerificationStatus)}
	if r := t.Countersignature; r != nil {
		lines = append(lines, t.who(r.Reviewer)+", the delegator: "+verdict(*r))
	}
	for _, r := range t.Attestations {
		lines = append(lines, t.who(r.Reviewer)+", an attester: "+verdict(r))
	}
	if len(lines) == 1 {
		lines = append(lines, "nobody else has signed for the result")
	}
	if c.LDPProvenanceID != "" {
		lines = append(lines, "LDP record: "+word(c.LDPProvenanceID))
	}
	return lines
}
