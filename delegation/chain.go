package delegation

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/biscuit"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/datalog"
	"github.com/parley-agents/parley/keys"
)

// Values from the specification.
const (
	defaultMaxDepth   = 3
	recommendedBlocks = 5
	ephemeralLifetime = 5 * time.Minute
)

// Values that we chose.
const (
	chainedLifetime = time.Hour
	compactLifetime = 30 * time.Minute // the specification asks for under an hour
	backdating      = 30 * time.Second // of iat, since some verifiers allow no skew
	maxLeeway       = 5 * time.Minute  // for an issuer whose clock is ahead
	maxListed       = 128              // capabilities, or domains, in one hop
	maxMaxDepth     = 1 << 20          // a greater max_depth is read as this
)

// A Chain is a verified token. Only [Token.Verify] makes one. It may be kept
// and shared, so neither it nor anything it points to may be changed.
type Chain struct {
	Text      string // the token, which is a credential: keep it out of logs
	Compact   bool
	Hops      []Hop  // the authority block or the compact token, then each delegation
	MaxDepth  int    // how many delegations the chain may have in all
	Principal string // on whose behalf the chain acts, if its issuer says
	Profile   Profile

	Completion       *Completion
	Countersignature *Review
	Attestations     []Review

	biscuit       *biscuit.Token
	lastKind      kind
	claimed       string    // the principal that any hop states, which no later hop may change
	issued        time.Time // of a compact token
	tokenHash     string    // as the completion states it
	callPolicy    []datalog.Program
	sessionPolicy []datalog.Program
	verdicts      *cache.Cache[string, error] // by capability; nil if the policy reads the time
}

// A Hop is one grant, with the limits in force after it, inherited ones included.
type Hop struct {
	Delegator identity.AIP   // the issuer, in the first hop
	Delegate  identity.AIP   // zero if the issuer kept the token for itself
	Key       keys.PublicKey // that signed the hop; zero if unsigned
	Signed    bool           // if not, any earlier holder could have written the hop
	// ID names the hop for revocation, in 43 characters of base64url. It is the
	// same in every token that derives from the hop, however that is spelled or
	// wrapped, and differs between two grants with equal content.
	ID      string
	Context string

	Scope             []string // sorted
	Domains           []string // sorted; nil allows any
	Budget            *USD     // nil allows any
	Expires           time.Time
	RequireProvenance bool

	Ephemeral bool     // of this hop alone
	Policy    []string // the further Datalog that this hop adds, a statement each
}

// A Completion is the executor's own report of its work.
type Completion struct {
	Executor           identity.AIP
	Key                keys.PublicKey
	Status             string // completed, failed or partial
	ResultHash         string // sha256: and 64 lower-case hex digits
	VerificationStatus string // such as self_reported or tool_verified
	TokensUsed         *int64
	DurationMS         *int64
	CostUSD            string // in decimal, since a cost can be under a cent
	LDPProvenanceID    string
}

// A Review is a counter-signature or an attestation. Anyone but the executor
// can attest, so it counts only as far as the reader trusts the Reviewer.
type Review struct {
	Reviewer           identity.AIP
	Key                keys.PublicKey
	Verified           bool
	VerificationStatus string // of an attestation: peer_verified or human_verified
}

// Issuer returns the root of the chain.
func (c *Chain) Issuer() identity.AIP { return c.Hops[0].Delegator }

// Holder returns who may use the token: the last delegate, or else the issuer.
func (c *Chain) Holder() identity.AIP {
	if holder := c.last().Delegate; !holder.IsZero() {
		return holder
	}
	return c.Issuer()
}

// Last returns the hop whose limits apply to the holder.
func (c *Chain) Last() Hop { return *c.last() }

func (c *Chain) last() *Hop { return &c.Hops[len(c.Hops)-1] }

// Proved reports whether each hop is signed by its delegator.
func (c *Chain) Proved() bool {
	return !slices.ContainsFunc(c.Hops, func(h Hop) bool { return !h.Signed })
}

// Warnings returns what a person should know about a chain that is valid.
func (c *Chain) Warnings() (warnings []string) {
	if len(c.Hops) >= recommendedBlocks-1 {
		warnings = append(warnings, fmt.Sprintf("the chain has %d blocks before its completion, and AIP recommends at most %d with it", len(c.Hops), recommendedBlocks))
	}
	if life := c.last().Expires.Sub(c.issued); c.Compact && life >= time.Hour {
		warnings = append(warnings, fmt.Sprintf("the token lasts %s, and AIP recommends under an hour for a compact one", life))
	}
	if c.last().RequireProvenance && c.Completion == nil {
		warnings = append(warnings, "provenance is required, and the token has no completion")
	}
	if c.claimed != c.Principal {
		warnings = append(warnings, "a delegate names a principal, which is ignored because only the issuer can state one")
	}
	for i, hop := range c.Hops {
		if !hop.Signed {
			warnings = append(warnings, fmt.Sprintf("hop %d is unsigned, so nothing proves that %s made it", i, hop.Delegator))
		}
	}
	return warnings
}

// Hash returns LDP's aip_token_hash: "sha256:" and the hex digest of the
// token's text before completion, a chained one padded. Completing a token
// destroys a secret in that text, so from then on the hash is the one that the
// executor signed, or "" if it gave none.
func (c *Chain) Hash() string {
	if c.Completion != nil {
		return c.tokenHash
	}
	text := c.Text
	if !c.Compact {
		text += strings.Repeat("=", -len(text)&3)
	}
	return fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(text)))
}

// CheckTime reports whether the token is in force at now. The leeway is for a
// compact token from an issuer whose clock is ahead, and never extends an expiry.
func (c *Chain) CheckTime(now time.Time, leeway time.Duration) error {
	if err := c.checkExpiry(now); err != nil {
		return err
	}
	if c.issued.After(now.Add(leeway)) {
		return fault.AIPTokenExpired.Errorf("the token is not valid before %s", c.issued.Format(time.RFC3339))
	}
	return nil
}

func (c *Chain) checkExpiry(now time.Time) error {
	if now.IsZero() {
		return fault.RequestInvalid.Errorf("no time was given to judge the token by")
	}
	if expires := c.last().Expires; !now.Before(expires) {
		return fault.AIPTokenExpired.Errorf("the token expired at %s", expires.Format(time.RFC3339))
	}
	return nil
}

// A Request is something that a holder wants to do.
type Request struct {
	// Capability is such as "tool:search". If it is empty, as when a session
	// opens, neither the scope nor a check that depends on the tool applies.
	Capability string
	Domain     string // if empty, the token's domains do not apply
	Cost       USD
	Time       time.Time // required
}

var errCompleted = fault.AIPTokenMalformed.Errorf("the token is completed, so it is a record and grants nothing")

// Authorize reports why the token does not allow the request. It includes
// [Chain.CheckTime], with a leeway of five minutes.
func (c *Chain) Authorize(r Request) error {
	if c.Completion != nil {
		return errCompleted
	}
	if err := c.CheckTime(r.Time, maxLeeway); err != nil {
		return err
	}
	// Verify has shown that the last hop's limits lie within all the others.
	switch hop := c.last(); {
	case r.Capability != "" && (checkText(r.Capability) != nil || !capability.Covers(hop.Scope, r.Capability)):
		return fault.AIPScopeInsufficient.Errorf("the token's scope does not cover %.64q", r.Capability)
	case r.Domain != "" && hop.Domains != nil && !slices.Contains(hop.Domains, r.Domain):
		return fault.AIPScopeInsufficient.Errorf("the token's domains do not include %.64q", r.Domain)
	case hop.Budget != nil && r.Cost > *hop.Budget:
		return fault.AIPBudgetExceeded.Errorf("the call costs $%s and the token's budget is $%s", r.Cost, *hop.Budget)
	case c.Profile == Simple:
		return nil
	}
	return c.evaluate(r)
}
