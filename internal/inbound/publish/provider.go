package publish

import (
	"net/http"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/ratelimit"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/servicekey"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/trust"
)

const (
	// This rate is for each enrolled key.
	agentTokensPerSecond, agentTokensBurst = 0.1, 20

	maxRenewal = 4 << 10
	// maxProofAge bounds the jkt-jwt of a renewal, and so the record of its jti.
	maxProofAge = 5 * time.Minute
)

// A Provider issues AAuth agent tokens to the keys that are enrolled under
// agent_provider. It is safe for concurrent use.
type Provider struct {
	trust      *trust.Current
	signatures *prove.Signatures
	keys       *servicekey.Set
	log        audit.Recorder
	rate       *ratelimit.Limiter
}

// NewProvider returns a Provider, which serves nothing unless agent_provider is set.
func NewProvider(current *trust.Current, signatures *prove.Signatures, keys *servicekey.Set, log audit.Recorder) *Provider {
	return &Provider{current, signatures, keys, log, ratelimit.New(agentTokensPerSecond, agentTokensBurst, signatures.Now)}
}

// Serve answers a request for an agent token.
func (p *Provider) Serve(w http.ResponseWriter, r *http.Request, path string) bool {
	s := p.trust.Load()
	if path != config.RenewalPath || s.Config.AgentProvider == nil {
		return false
	}
	Answer(w, r, p.log, func(req *prove.Request, entry *audit.Entry) (any, error) {
		entry.Event = audit.EventToken
		name, proof, err := p.admit(s, req, entry)
		if err != nil {
			return nil, err
		}
		if !p.rate.Allow(proof.Identity.Thumbprint()) {
			return nil, fault.RateLimited.Errorf("%s asks for agent tokens too often", name)
		}
		life := time.Duration(s.Config.AgentProvider.TokenLife)
		token, err := p.keys.IssueAgentToken(s.Config, name, proof.Key, life)
		return map[string]any{"agent_token": token, "expires_in": int64(life / time.Second)}, err
	})
	return true
}

// admit returns the enrolled name, and the jkt-jwt whose key is to get a token. A
// key that is not enrolled costs no signature check.
func (p *Provider) admit(s *trust.Snapshot, req *prove.Request, entry *audit.Entry) (string, *httpsig.JKTJWT, error) {
	proof, err := renewalProof(req)
	if err != nil {
		return "", nil, err
	}
	if _, err := enrolledName(s.Config, proof); err != nil {
		return "", nil, err
	}
	sig, err := p.signatures.Verify(s, req)
	if err != nil {
		return "", nil, err
	}
	entry.Caller = proof.Issuer
	body, err := p.signatures.ReadSignedBody(req, sig, maxRenewal)
	body.Close()
	if err != nil {
		return "", nil, err
	}
	// The key may have been removed while the body arrived.
	name, err := enrolledName(p.trust.Load().Config, proof)
	if err != nil {
		return "", nil, err
	}
	return name, proof, p.spend(proof)
}

func enrolledName(cfg *config.Config, proof *httpsig.JKTJWT) (string, error) {
	jkt := proof.Identity.Thumbprint()
	if cfg.AgentProvider != nil {
		for _, agent := range cfg.AgentProvider.Agents {
			if agent.JKT == jkt {
				return agent.Name, nil
			}
		}
	}
	return "", fault.NotEnrolled.Errorf("the key %s is not under agent_provider.agents", jkt)
}

// renewalProof returns the jkt-jwt that a renewal is signed under, unverified.
func renewalProof(req *prove.Request) (*httpsig.JKTJWT, error) {
	if req.Method != http.MethodPost {
		return nil, fault.RouteUnknown.Errorf("an agent token is asked for with POST")
	}
	_, member, err := httpsig.Select(req.Header)
	if err != nil {
		return nil, err
	}
	if member.Scheme != httpsig.SchemeJKTJWT {
		return nil, fault.UnsupportedScheme.Errorf("a renewal is signed under jkt-jwt, not %s", member.Scheme)
	}
	return httpsig.ParseJKTJWT(member.JWT)
}

// spend accepts a verified jkt-jwt once, and so its request too. It demands a jti, which the
// jkt-jwt of ordinary calls lacks. So a stolen request key cannot get a token that outlives it.
func (p *Provider) spend(proof *httpsig.JKTJWT) error {
	until := proof.IssuedAt.Add(maxProofAge)
	switch {
	case proof.ID == "":
		return fault.InvalidJWT.Errorf("the jkt-jwt of a renewal needs a jti")
	case p.signatures.Now().After(until):
		return fault.ExpiredJWT.Errorf("the jkt-jwt of a renewal is at most %s old", maxProofAge)
	}
	return p.signatures.Seen.Claim(replay.Entry{Owner: "renewal " + proof.Identity.Thumbprint(), Value: proof.ID, Trusted: true, Made: proof.IssuedAt, Until: until.Add(time.Second)})
}
