package daemon

import (
	"context"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/control/doctor"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/localapi"
)

func (d *Daemon) diagnose(ctx context.Context) localapi.Diagnosis {
	status := d.Status()
	return doctor.Examine(ctx, doctor.Patient{
		Home: d.opts.Home, Identity: d.self.Current().Identity, Trust: d.self.Trust.Load(), Now: d.opts.Now,
		Status: &status, Origin: d.self.Origin, Noticed: d.gate.Warnings(),
		Ping: func(ctx context.Context, peer string) (time.Duration, error) {
			session, err := d.outbound.Ping(ctx, peer)
			if err != nil {
				return 0, err
			}
			return session.ClockOffset, nil
		},
	})
}

// Doctor is [localapi.Client.Doctor], as far as that needs no daemon.
func (s Stopped) Doctor(ctx context.Context) (*localapi.Diagnosis, error) {
	p := doctor.Patient{Home: s.Home, Now: time.Now, Stopped: fault.DaemonNotRunning.Errorf("no daemon runs in %s", s.Home)}
	p.Identity, p.KeyErr = keystore.In(s.Home).Identity()
	if p.Trust, p.ConfigErr = s.Snapshot(); p.KeyErr != nil && fault.CodeOf(p.ConfigErr) == fault.CodeOf(p.KeyErr) {
		p.ConfigErr = nil // one fault, told once
	}
	return new(doctor.Examine(ctx, p)), nil
}
