package inbound

import (
	"encoding/json"
	"net/http"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/trust"
)

const (
	// For each enrolled key.
	agentTokensPerSecond, agentTokensBurst = 0.1, 20

	maxRenewal = 4 << 10
	// maxProofAge bounds the jkt-jwt of a renewal, and so the record of its jti.
	maxProofAge = 5 * time.Minute
)

// serveKeyDocument serves what verifiers need of us, and reports whether path is such a document.
func (h *Handler) serveKeyDocument(w http.ResponseWriter, r *http.Request, path string) bool {
	cfg := h.self.Trust.Load().Config
	body := h.self.KeyDocument(cfg, path)
	if body == nil {
		return false
	}
	serveDocument(w, r, func(*http.Request) (_ []byte, _ string, err error) {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "max-age=300")
		if path == sigkey.DirectoryPath {
			err = h.self.SignDirectory(cfg, w.Header(), body)
		}
		return body, w.Header().Get("Content-Type"), err
	})
	return true
}

// serveAgentToken is the provider's side of a renewal.
func (h *Handler) serveAgentToken(w http.ResponseWriter, r *http.Request, s *trust.Snapshot, target string) {
	req, entry := arrived(w, r, target)
	entry.Event = audit.EventToken
	life := time.Duration(s.Config.AgentProvider.TokenLife)
	name, proof, err := h.gate.admitRenewal(s, req, &entry)
	if err == nil && !h.agentTokenRate.allow(proof.Identity.Thumbprint()) {
		err = fault.RateLimited.Errorf("%s asks for agent tokens too often", name)
	}
	var token string
	if err == nil {
		token, err = h.self.IssueAgentToken(s.Config, name, proof.Key, life)
	}
	if err != nil {
		h.refuse(w, req, entry, err)
		return
	}
	entry.Status = http.StatusOK
	h.log.Record(entry, nil)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	_ = json.NewEncoder(w).Encode(map[string]any{"agent_token": token, "expires_in": int64(life / time.Second)}) // the caller may have gone
}

// admitRenewal returns the enrolled name, and the jkt-jwt whose key is to get a
// token. A key that is not enrolled costs no signature check.
func (g *Gate) admitRenewal(s *trust.Snapshot, req *Request, entry *audit.Entry) (string, *httpsig.JKTJWT, error) {
	proof, err := renewalProof(req)
	if err != nil {
		return "", nil, err
	}
	if _, err := enrolledName(s.Config, proof); err != nil {
		return "", nil, err
	}
	if err := g.checkReceiver(req.Header); err != nil {
		return "", nil, err
	}
	sig, err := g.verifySignature(s, req, nil)
	if err != nil {
		return "", nil, err
	}
	entry.Caller = proof.Issuer
	body, err := g.readSignedBody(req, sig, maxRenewal)
	if body.Close(); err != nil {
		return "", nil, err
	}
	// The key may have been removed while the body arrived.
	name, err := enrolledName(g.self.Trust.Load().Config, proof)
	if err != nil {
		return "", nil, err
	}
	return name, proof, g.spend(proof)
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
func renewalProof(req *Request) (*httpsig.JKTJWT, error) {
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

// spend accepts a verified jkt-jwt once, and so its request too. Demanding a jti
// keeps the key that signs everyday calls from buying a token that outlives it.
func (g *Gate) spend(proof *httpsig.JKTJWT) error {
	until := proof.IssuedAt.Add(maxProofAge)
	switch {
	case proof.ID == "":
		return fault.InvalidJWT.Errorf("the jkt-jwt of a renewal needs a jti")
	case g.self.Now().After(until):
		return fault.ExpiredJWT.Errorf("the jkt-jwt of a renewal is at most %s old", maxProofAge)
	}
	return g.seen.Claim(replay.Entry{Owner: "renewal " + proof.Identity.Thumbprint(), Value: proof.ID, Trusted: true, Made: proof.IssuedAt, Until: until.Add(time.Second)})
}
