package tokenview

import (
	"fmt"
	"strconv"
)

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
