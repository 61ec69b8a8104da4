package delegation

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/datalog"
)

type kind int

const (
	authority kind = iota
	delegation
	completion
	countersignature
	attestation
)

// kinds describes each kind of block: the fact that names its signer, by which
// the kind is recognised, and the other facts that it may state.
var kinds = []struct {
	name, signer string
	facts        []string
}{
	authority:        {"an authority block", "identity", append(grantFacts, "max_depth")},
	delegation:       {"a delegation", "delegator", grantFacts},
	completion:       {"a completion", "executor", completionFacts},
	countersignature: {"a counter-signature", "verifier", []string{"verified"}},
	attestation:      {"an attestation", "attester", []string{"verified", "verification_status"}},
}

var (
	grantFacts = []string{
		"delegate", "context", "principal", "right", "domain", "budget_ceiling", "budget", "expires", "require_provenance", "ephemeral",
	}
	completionFacts = []string{
		"status", "result_hash", "verification_status", "tokens_used", "cost_usd", "duration_ms", "ldp_provenance_id", "aip_token_hash",
	}
	// ambientFacts describe the request. A token that stated one would pass its own checks.
	ambientFacts = []string{"tool", "time", "depth"}
)

// follows lists what may come just before each kind.
var follows = [][]kind{
	authority:        {-1},
	delegation:       {authority, delegation},
	completion:       {authority, delegation},
	countersignature: {completion},
	attestation:      {completion, countersignature, attestation},
}

// reserved reports whether a grant's policy may not state or derive this name.
func reserved(name string) bool {
	return signerKind(name) >= 0 || slices.Contains(kinds[authority].facts, name) || slices.Contains(ambientFacts, name)
}

func signerKind(name string) kind {
	for k := range kinds {
		if kinds[k].signer == name {
			return kind(k)
		}
	}
	return -1
}

// A block is what one block says, before anything is inherited.
type block struct {
	kind   kind
	signer identity.AIP

	// Of an authority block or a delegation.
	grant   Grant           // Policy is unused, and Expires is the earliest stated
	latest  time.Time       // the latest expiry stated
	policy  datalog.Program // all that is not AIP's own facts and templates
	program datalog.Program // policy with every fact of the block

	completion Completion
	tokenHash  string
	review     Review
}

func (b *block) read(p datalog.Program) error {
	i := slices.IndexFunc(p.Facts, func(f datalog.Predicate) bool { return signerKind(f.Name) >= 0 })
	if i < 0 {
		return errors.New("no fact names who signed it")
	}
	b.kind = signerKind(p.Facts[i].Name)
	k, r := kinds[b.kind], &reader{facts: p.Facts}
	for _, f := range p.Facts {
		if f.Name == k.signer || slices.Contains(k.facts, f.Name) {
			continue
		}
		if b.kind >= completion || reserved(f.Name) {
			return fmt.Errorf("%s may not state %s", k.name, f.Name)
		}
		b.policy.Facts = append(b.policy.Facts, f)
	}
	b.signer = r.identity(k.signer)
	switch {
	case b.kind < completion:
		r.note(b.readGrant(r, p))
	case len(p.Rules)+len(p.Checks) > 0:
		r.note(fmt.Errorf("%s may not hold rules or checks", k.name))
	case b.kind == completion:
		r.note(b.readCompletion(r))
	default:
		r.note(b.readReview(r))
	}
	return r.err
}

func (b *block) readGrant(r *reader, p datalog.Program) error {
	b.grant = Grant{
		To: r.identity("delegate"), Context: r.prose("context"), Principal: r.prose("principal"),
		Domains: r.list("domain"), Ephemeral: r.flag("ephemeral"), RequireProvenance: r.flag("require_provenance"),
	}
	g := &b.grant
	ceiling, budget := r.integer("budget_ceiling"), r.integer("budget")
	if ceiling != nil && budget != nil {
		return errors.New("the budget is stated twice")
	}
	g.Budget = (*USD)(cmp.Or(ceiling, budget))
	if depth := r.integer("max_depth"); depth != nil {
		b.limitDepth(*depth)
	} else if b.kind == authority {
		b.limitDepth(defaultMaxDepth)
	}
	if err := b.readPolicy(p); err != nil {
		return err
	}
	if rights := r.list("right"); g.Scope == nil {
		g.Scope = rights
	}
	if date, ok := one[datalog.Date](r, "expires"); ok {
		b.limitTime(date)
	}
	return b.checkGrant()
}

func (b *block) limitDepth(depth int64) {
	n := int(max(-1, min(depth, maxMaxDepth)))
	if b.grant.MaxDepth == nil || n < *b.grant.MaxDepth {
		b.grant.MaxDepth = &n
	}
}

func (b *block) limitTime(date datalog.Date) {
	t := time.Unix(int64(date), 0).UTC()
	if b.grant.Expires.IsZero() || t.Before(b.grant.Expires) {
		b.grant.Expires = t
	}
	if t.After(b.latest) {
		b.latest = t
	}
}

// checkGrant makes the checks that do not depend on another block.
func (b *block) checkGrant() error {
	g := b.grant
	_, selfCertifying := g.To.Key()
	switch {
	case b.kind == authority && (len(g.Scope) == 0 || g.Expires.IsZero()):
		return errors.New("the issuer must state a scope and an expiry")
	case b.kind == delegation && (g.To.IsZero() || g.Context == ""):
		return errors.New("a delegation must name its delegate and give a context")
	case g.Scope != nil && len(g.Scope) == 0:
		return errors.New("the scope is empty")
	case len(g.Scope) > maxListed || len(g.Domains) > maxListed:
		return fmt.Errorf("the scope or the domains are over the limit of %d entries", maxListed)
	case g.MaxDepth != nil && *g.MaxDepth < 0:
		return errors.New("max_depth is negative")
	case g.Ephemeral && !selfCertifying:
		return errors.New("an ephemeral grant goes to an aip:key identity")
	}
	for _, scope := range g.Scope {
		if capability.Check(scope) != nil {
			return fmt.Errorf("the scope %.64q is not a capability: use visible ASCII without quotes, backslashes, commas or ], and * only at the end", scope)
		}
	}
	return nil
}

var digest = regexp.MustCompile(`^sha256:[0-9a-f]{64}$`)

func (b *block) readCompletion(r *reader) error {
	c := Completion{
		Executor: b.signer, Status: r.prose("status"), ResultHash: r.prose("result_hash"),
		VerificationStatus: r.prose("verification_status"), TokensUsed: r.integer("tokens_used"),
		DurationMS: r.integer("duration_ms"), CostUSD: r.prose("cost_usd"), LDPProvenanceID: r.prose("ldp_provenance_id"),
	}
	b.completion, b.tokenHash = c, r.prose("aip_token_hash")
	switch {
	case !slices.Contains([]string{"completed", "failed", "partial"}, c.Status):
		return fmt.Errorf("the status %.64q is not completed, failed or partial", c.Status)
	case !digest.MatchString(c.ResultHash) || b.tokenHash != "" && !digest.MatchString(b.tokenHash):
		return errors.New("a hash is sha256: and 64 lower-case hex digits")
	case c.VerificationStatus == "":
		return errors.New("a completion must state its verification_status")
	case c.CostUSD != "" && !decimal.MatchString(c.CostUSD):
		return fmt.Errorf("the cost %.64q is not an amount of dollars such as 0.03", c.CostUSD)
	case c.TokensUsed != nil && *c.TokensUsed < 0 || c.DurationMS != nil && *c.DurationMS < 0:
		return errors.New("tokens_used or duration_ms is negative")
	}
	return nil
}

func (b *block) readReview(r *reader) error {
	verified, stated := one[datalog.Bool](r, "verified")
	status := r.prose("verification_status")
	b.review = Review{Reviewer: b.signer, Verified: bool(verified), VerificationStatus: status}
	if !stated {
		return errors.New("it does not say whether the result was verified")
	}
	if b.kind == attestation && status != "peer_verified" && status != "human_verified" {
		return fmt.Errorf("the verification_status %.64q is not peer_verified or human_verified", status)
	}
	return nil
}
