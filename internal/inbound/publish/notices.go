package publish

import (
	"net/http"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/revocation"
)

const maxNotice = 4 << 10

// Notices takes a peer's notice that it has revoked a token. It needs all of its fields.
type Notices struct {
	Trust       *trust.Current
	Prover      *prove.Prover
	Revocations *revocation.List
	Log         audit.Recorder
}

// Serve answers a notice.
func (n *Notices) Serve(w http.ResponseWriter, r *http.Request, path string) bool {
	if path != revocation.Path || r.Method != http.MethodPost {
		return false
	}
	Answer(w, r, n.Log, func(req *prove.Request, entry *audit.Entry) (any, error) { return nil, n.take(req, entry) })
	return true
}

// take needs a pinned key's signature but no handshake, since a notice can only take away what its sender gave.
func (n *Notices) take(req *prove.Request, entry *audit.Entry) error {
	s := n.Trust.Load()
	proof, err := n.Prover.ProveKey(s, req)
	if err != nil {
		return err
	}
	peer := s.Pinned(proof.Caller.Key())
	if peer == nil || proof.Signature == nil {
		return fault.PeerUnknown.Errorf("a revocation notice must be signed by a peer")
	}
	if req.Length < 0 || req.Length > maxNotice {
		return fault.RequestInvalid.Errorf("a revocation notice states its length, of at most %d bytes", maxNotice)
	}
	body, err := n.Prover.Signatures.ReadBody(s, req, &policy.Identity{Trusted: true, Known: true}, proof.Signature)
	defer body.Close() //nolint:staticcheck // a refusal may hold a body too
	if err != nil {
		return err
	}
	notice, err := body.Bytes()
	if err != nil {
		return err
	}
	entry.Peer, entry.Caller = peer.Entry.Name, peer.Entry.AID
	if err := n.Revocations.Hear(peer.AIP, notice); err != nil {
		return err
	}
	n.Trust.Recheck()
	return nil
}
