package daemon

import (
	"context"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/manifest"
)

// followRotations returns the function that follows a peer to the new key in its Manifest, and logs that.
func followRotations(loader *reload.Loader, log audit.Recorder, logger hclog.Logger) func(*manifest.Manifest) {
	return func(m *manifest.Manifest) {
		rotation, err := loader.Follow(m)
		if rotation == nil {
			return
		}
		name := rotation.Peer.Entry.Name
		log.Record(audit.Entry{Event: audit.EventRotation, Direction: audit.In, Peer: name, Caller: m.AID.String()}, err)
		if err == nil {
			logger.Info("followed a peer to its new key", "peer", name, "from", rotation.Peer.AID, "to", m.AID)
		}
	}
}

// logVerdicts returns the function that logs each new verdict on a peer's attestation.
func logVerdicts(life context.Context, trusted *trust.Current, log audit.Recorder) func(identity.AID, attest.Result) {
	return func(subject identity.AID, r attest.Result) {
		if life.Err() != nil {
			return // stopping the daemon cut the fetch short
		}
		entry := audit.Entry{
			Event: audit.EventAttestation, Direction: audit.In, Caller: subject.String(),
			Operation: string(r.Format), Attestation: string(r.Outcome), Revocation: string(r.Revocation), Reason: r.Detail,
		}
		if peer := trusted.Load().PinnedOrFormer(subject.Key()); peer != nil {
			entry.Peer = peer.Entry.Name
		}
		var err error
		if r.Outcome != attest.Verified {
			err = fault.AttestationRefused.Errorf("%s", r.Detail)
		}
		log.Record(entry, err)
	}
}
