package daemon

import "time"

const checkKeyEvery = 3 // ticks

// renew does the background work that needs the root key. It is apart from
// maintain, so that a TPM which hangs delays no change of trust.
func (d *Daemon) renew() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for n := 1; ; n++ {
		select {
		case <-d.stopping.Done():
			return
		case <-ticker.C:
		}
		d.report("agent token", d.outbound.RenewAgentTokens())
		me := d.self.Current()
		if n%checkKeyEvery == 0 {
			// Calls outlive a TPM by most of an hour, so they would not show its death.
			d.report("key", me.CheckKey(d.stopping))
			d.report("key attestation", me.CheckAttestation(d.opts.Now()))
		}
		d.report("renewal", me.Renew(d.stopping))
	}
}
