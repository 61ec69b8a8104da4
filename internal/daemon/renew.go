package daemon

const checkKeyEvery = 3 // ticks

// renew does the background work that needs the root key. It is apart from
// maintain, so that a TPM which hangs delays no change of trust.
func (d *Daemon) renew() {
	for n := range d.ticks {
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
