package tpm

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"github.com/google/go-tpm/tpm2"

	"github.com/parley-agents/parley/internal/base/fault"
)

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
