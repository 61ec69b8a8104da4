// Package tpm keeps keys in a TPM 2.0.
//
// Start with [At]. Nothing is stored in the TPM: a key is a [Blob] that only
// the TPM that made it can load, and no handle outlasts the call that made it.
// Errors carry the fault codes that begin with tpm_.
package tpm

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/google/go-tpm/tpm2"

	"github.com/parley-agents/parley/internal/base/fault"
)

const (
	// maxQueue is how many sequences may wait or run.
	maxQueue = 32
	// sequenceTimeout covers the wait in the queue too.
	sequenceTimeout = 15 * time.Second
	// endorsementTimeout allows for a chip that derives an RSA key.
	endorsementTimeout = 3 * time.Minute

	// A TPM that is busy, or lost on the way, is tried for 1.3 s in all.
	maxAttempts = 8
	firstPause  = 10 * time.Millisecond
)

// A Device is one TPM. It is safe for concurrent use, and runs one sequence of
// commands at a time, in the order of arrival.
//
// It is open only during a sequence. So others can use it in between, and a
// TPM that has restarted needs no special care.
type Device struct {
	path        string
	timeout     time.Duration
	queue, turn chan struct{}
}

var devices sync.Map // by path, so that all keys in one TPM share its queue

// At returns the TPM at the path of a device or a swtpm socket, or for "" the
// system's own. It does not touch it.
func At(path string) *Device {
	path = cmp.Or(path, systemTPM)
	d, _ := devices.LoadOrStore(path, &Device{
		path: path, timeout: sequenceTimeout, queue: make(chan struct{}, maxQueue), turn: make(chan struct{}, 1),
	})
	return d.(*Device)
}

// run gives sequence the TPM to itself. It may be run more than once.
func run[T any](d *Device, timeout time.Duration, sequence func(*conn) (T, error)) (zero T, _ error) {
	select {
	case d.queue <- struct{}{}:
		defer func() { <-d.queue }()
	default:
		return zero, fault.TPMBusy.Errorf("%d requests already wait for the TPM at %s", maxQueue, d.path)
	}
	deadline, expired := time.Now().Add(timeout), time.After(timeout)
	select {
	case d.turn <- struct{}{}:
	case <-expired:
		return zero, d.explain(errTimeout)
	}
	// A command to a device cannot be interrupted. One that hangs keeps the
	// turn, and its caller leaves without it.
	var value T
	done := make(chan error, 1)
	go func() {
		defer func() { <-d.turn }()
		done <- d.retry(deadline, func(c *conn) (err error) {
			value, err = sequence(c)
			return err
		})
	}()
	select {
	case err := <-done:
		if err != nil {
			return zero, d.explain(err)
		}
		return value, nil
	case <-expired:
		return zero, d.explain(errTimeout)
	}
}

func (d *Device) retry(deadline time.Time, sequence func(*conn) error) error {
	for attempt, pause := 1, firstPause; ; attempt, pause = attempt+1, 2*pause {
		err := d.attempt(deadline, sequence)
		if attempt == maxAttempts || time.Until(deadline) < pause || !isBusy(err) && !errors.Is(err, errLost) {
			return err
		}
		time.Sleep(pause)
	}
}

func (d *Device) attempt(deadline time.Time, sequence func(*conn) error) error {
	link, err := open(d.path, deadline)
	if err != nil {
		return err
	}
	c := &conn{link: link}
	defer c.close()
	if err := c.flushLeftovers(); err != nil {
		return err
	}
	return sequence(c)
}

var (
	errTimeout = errors.New("no answer in time")
	errLost    = errors.New("the connection broke")
	errNoTPM   = errors.New("it is neither a TPM 2.0 device nor a socket")
	errChanged = errors.New("its storage key differs")
)

func isAny(err error, targets ...error) bool {
	return slices.ContainsFunc(targets, func(target error) bool { return errors.Is(err, target) })
}

// isBusy reports whether err may pass by itself.
func isBusy(err error) bool {
	return isAny(err, tpm2.TPMRCRetry, tpm2.TPMRCYielded, tpm2.TPMRCTesting, tpm2.TPMRCCanceled, tpm2.TPMRCNVRate,
		tpm2.TPMRCObjectMemory, tpm2.TPMRCSessionMemory, tpm2.TPMRCMemory, tpm2.TPMRCObjectHandles, tpm2.TPMRCSessionHandles,
		syscall.EBUSY, syscall.EAGAIN)
}

// explain gives err the code whose remedy fits.
func (d *Device) explain(err error) error {
	switch {
	case errors.As(err, new(*fault.Error)):
		return err
	case errors.Is(err, errChanged):
		return fault.TPMChanged.Errorf("the TPM at %s has been cleared, or is not the one that made this key: %w", d.path, err)
	case isBusy(err), isAny(err, errTimeout, os.ErrDeadlineExceeded):
		return fault.TPMBusy.Errorf("the TPM at %s is busy: %w", d.path, err)
	case errors.Is(err, fs.ErrPermission):
		return fault.TPMDenied.Errorf("this user may not open the TPM at %s: %w", d.path, err)
	case isAny(err, fs.ErrNotExist, errNoTPM, errLost, syscall.ECONNREFUSED, syscall.ENODEV, syscall.ENXIO, syscall.ENOTDIR):
		return fault.TPMMissing.Errorf("no TPM answers at %s: %w", d.path, err)
	case errors.Is(err, tpm2.TPMRCLockout):
		return fault.TPMLockedOut.Errorf("the TPM at %s is locked out after failed authorisations or power cuts", d.path)
	}
	return fault.TPMFailed.Errorf("the TPM at %s failed: %w", d.path, err)
}

// passwordSet names a hierarchy's refusal of the empty password. Such a refusal
// does not count towards a lockout.
func passwordSet(hierarchy string, err error) error {
	if !isAny(err, tpm2.TPMRCBadAuth, tpm2.TPMRCAuthFail) {
		return err
	}
	return fault.TPMOwnerPassword.Errorf("the TPM's %s password is set", hierarchy).
		WithRemedy("parley keeps no TPM password. The machine's owner can remove it with `tpm2_changeauth -c %s -p PASSWORD`. Do not clear the TPM.", hierarchy)
}
