package tpm

import (
	"fmt"
	"io/fs"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
	"github.com/google/go-tpm/tpm2/transport/windowstpm"
	"github.com/google/go-tpm/tpmutil/tbs"
)

// systemTPM is the one way to a TPM on Windows, and is a resource manager.
const systemTPM = "TPM Base Services"

func open(path string, _ time.Time) (transport.TPMCloser, error) {
	if path != systemTPM {
		return nil, fmt.Errorf("%w: on Windows, leave out --tpm", fs.ErrNotExist)
	}
	link, err := windowstpm.Open()
	switch {
	case isAny(err, tbs.ErrTPMNotFound, tbs.ErrServiceNotRunning, tbs.ErrServiceDisabled, windowstpm.ErrNotTPM20):
		return nil, fmt.Errorf("%w: %w", fs.ErrNotExist, err)
	case isAny(err, tbs.ErrAccessDenied):
		return nil, fmt.Errorf("%w: %w", fs.ErrPermission, err)
	case isAny(err, tbs.ErrTooManyTBSContexts, tbs.ErrServiceStartPending):
		return nil, fmt.Errorf("%w: %w", tpm2.TPMRCRetry, err)
	}
	return link, err
}
