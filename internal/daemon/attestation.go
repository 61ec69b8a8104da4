package daemon

import (
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/wire/attest"
)

func (d *Daemon) fetchRevocation(cfg *config.Config, url string, ocspRequest []byte) ([]byte, error) {
	return d.opts.Network.Revocation(d.calls, cfg.FetchPolicy(), url, ocspRequest)
}

// logVerdict records what became of a peer's attestation.
func (d *Daemon) logVerdict(subject identity.AID, r attest.Result) {
	if d.calls.Err() != nil {
		return // our own stop cut the fetch short
	}
	entry := audit.Entry{
		Event: audit.EventAttestation, Direction: audit.In, Caller: subject.String(),
		Operation: string(r.Format), Attestation: string(r.Outcome), Revocation: string(r.Revocation), Reason: r.Detail,
	}
	if peer := d.self.Trust.Load().Continues(subject.Key()); peer != nil {
		entry.Peer = peer.Entry.Name
	}
	var err error
	if r.Outcome != attest.Verified {
		err = fault.AttestationRefused.Errorf("%s", r.Detail)
	}
	d.log.Record(entry, err)
}

// tendAttestations keeps the verdicts on our peers current, and has our own
// attestation presented as soon as it is installed.
func (d *Daemon) tendAttestations() {
	d.self.RenewVerdicts()
	if me := d.self.Current(); me.Presented() != me.Present() {
		d.outbound.TrustChanged()
	}
}
