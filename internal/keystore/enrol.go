package keystore

import (
	"crypto/x509"
	"errors"
	"os"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore/tpm"
	"github.com/parley-agents/parley/internal/state/statefile"
)

// lockKeys keeps a rotation from leaving behind an attestation that is being installed.
func (d Files) lockKeys() (*os.File, error) {
	lock, err := statefile.Lock(d.home.Path("keys.lock"), 30*time.Second)
	if errors.Is(err, statefile.ErrLocked) {
		return nil, fault.StoreUnavailable.Errorf("the keys in %s: %w", d.home, err).WithRemedy("Try again when the other `parley key` has ended.")
	}
	return lock, err
}

// enrol runs one of the machine's two steps.
func (d Files) enrol(step func(*Identity, *tpm.Key, *attestationFile) error) error {
	if _, err := d.readIdentity(); err != nil {
		return err // a home that does not exist has no lock either
	}
	lock, err := d.lockKeys()
	if err != nil {
		return err
	}
	defer lock.Close()
	id, err := d.Identity()
	if err != nil {
		return err
	}
	root, err := id.rootInTPM()
	if err != nil {
		return err
	}
	file, err := d.readAttestation()
	if err != nil {
		return err
	}
	return step(id, root, file)
}

// RequestAttestation returns what a CA needs to certify the home's attestation
// key, which is made once for each TPM. With no ekCertificate it reads the TPM's.
func (d Files) RequestAttestation(ekCertificate []byte) (request *tpm.Request, err error) {
	err = d.enrol(func(_ *Identity, root *tpm.Key, file *attestationFile) (err error) {
		if ekCertificate == nil {
			if ekCertificate, err = root.Device().EKCertificate(); err != nil {
				return err
			}
		}
		if !file.sharesTPM(root) {
			ak, err := root.Device().NewAttestationKey()
			if err != nil {
				return err
			}
			file = &attestationFile{AK: ak.Blob()}
			if err := d.writeAttestation(file); err != nil {
				return err
			}
		}
		ak, err := root.Device().Key(file.AK)
		if err != nil {
			return d.attestationDamaged()
		}
		request, err = ak.Request(ekCertificate)
		return err
	})
	return request, err
}

// InstallAttestation opens a CA's reply, and attests the root key with the
// certificate in it.
func (d Files) InstallAttestation(reply *tpm.Reply, now time.Time) (certificate *x509.Certificate, err error) {
	err = d.enrol(func(id *Identity, root *tpm.Key, file *attestationFile) error {
		ak, err := root.Device().Key(file.AK)
		if err != nil || !file.sharesTPM(root) {
			return fault.EnrolmentInvalid.Errorf("%s has made no request from this TPM", d.home)
		}
		if certificate, err = ak.Open(reply); err != nil {
			return err
		}
		if now.After(certificate.NotAfter) {
			return fault.EnrolmentInvalid.Errorf("the certificate in the reply expired at %s", certificate.NotAfter.Format(time.RFC3339))
		}
		file.Certificate = certificate.Raw
		return id.attest(file, "")
	})
	return certificate, err
}
