package daemon

import (
	"errors"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/resolve"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/state/statefile"
)

// checkFormats refuses a home of a newer parley while it is still untouched.
// It reads the files that are opened after the first write, which is the replay
// store's, and leaves any other fault in them to whatever opens them.
func (d *Daemon) checkFormats(id *keystore.Identity) error {
	dir := d.opts.Home
	_, errKeys := keystore.In(dir).AIPKeys()
	for _, err := range []error{
		errKeys, id.CheckAttestation(time.Time{}), d.checkResetKey(),
		audit.CheckVersion(dir.LogFile(), id.Companion.Public()), resolve.Archive(dir.ArchiveDir()).CheckVersions(),
	} {
		if errors.Is(err, fault.StateTooNew) {
			return err
		}
	}
	return nil
}

func (d *Daemon) tidy() {
	dir := d.opts.Home
	for _, path := range []string{string(dir), dir.ReplayDir(), dir.ArchiveDir()} {
		statefile.Tidy(path)
	}
}
