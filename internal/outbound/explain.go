package outbound

import (
	"errors"
	"net/http"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/capability"
)

// A stepError is a failure to get or use a peer's TCT, not one of the agent's call.
type stepError struct{ error }

func (e *stepError) Unwrap() error { return e.error }

// failedAt names the step in err's reason, and keeps its code and remedy.
func (l *link) failedAt(step string, err error) error {
	cause, name := fault.From(err), l.peer.Entry.Name
	remedy := cause.Remedy()
	switch {
	case errors.Is(err, fault.Unreachable), errors.Is(err, fault.ServerUnverified):
		step = "connect"
	case step == "ack" && cause.Code == fault.PolicyViolation:
		remedy = "AITP needs a grant in each direction. Run `parley peer add` for " + name + " again, with `--allow` and a capability that it asks for."
	}
	return &stepError{cause.Code.Errorf("%s, at step %q: %s", name, step, cause.Reason()).WithRemedy("%s", remedy)}
}

// refused explains a peer's refusal of a handshake message. It gave only a
// code, but we can tell what its operator most likely has to do.
func (l *link) refused(status int, code fault.Code) error {
	me, name := l.client.self, l.peer.Entry.Name
	switch {
	case status == http.StatusTooManyRequests:
		return fault.RateLimited.Errorf("it has had too many handshakes from here").
			WithRemedy("Stop calling %s for a few seconds, then ping it. Many failed handshakes lead here, as when it has not pinned our key.", name)
	case !code.Known():
		return fault.PeerRefused.Errorf("it answers %d %.64q", status, string(code))
	case code == fault.IdentityFailed:
		return code.Errorf("it has not pinned our key").
			WithRemedy("Pinning takes both sides. On %s's side, run: parley peer add %s %s --allow %s", name, me.Name, me.Current().AID, capability.Call)
	}
	return code.Errorf("it refused")
}

func (l *link) checkClock(offset time.Duration) error {
	leeway := time.Duration(l.client.self.Trust.Load().Config.ClockSkew)
	if offset.Abs() <= leeway {
		return nil
	}
	direction := "ahead of"
	if offset < 0 {
		direction = "behind"
	}
	return fault.ClockDisagreement.Errorf("its clock is %s %s ours, and clock_skew allows %s", offset.Abs(), direction, leeway)
}
