package keystore

import (
	"bytes"
	"crypto/x509"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"time"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/keystore/tpm"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/internal/wire/attest"
)

const attestationVersion = 1

type attestationFile struct {
	Version int      `json:"version"`
	AK      tpm.Blob `json:"ak"`
	// Certificate is the AK's, once it has been installed.
	Certificate []byte `json:"certificate,omitempty"`
	// Envelopes are by AID. A rotation stores the new root's beside the old
	// one's, so that whichever root a crash leaves has its own.
	Envelopes map[string]string `json:"envelopes,omitempty"`
}

func (d Files) attestationFile() string { return d.home.Path("attestation.json") }

// readAttestation returns an empty file if there is none.
func (d Files) readAttestation() (*attestationFile, error) {
	var file attestationFile
	data, err := os.ReadFile(d.attestationFile())
	if errors.Is(err, fs.ErrNotExist) {
		return &file, nil
	}
	if (err != nil || strictjson.Unmarshal(data, &file) != nil) && file.Version <= attestationVersion {
		return nil, d.attestationDamaged()
	}
	return &file, statefile.CheckVersion(d.attestationFile(), file.Version, attestationVersion)
}

func (d Files) attestationDamaged() error {
	return fault.StateDamaged.Errorf("%s is unreadable or damaged", d.attestationFile()).
		WithRemedy("Restore it from a backup, or remove it and run `parley key attest request` again.")
}

func (d Files) writeAttestation(file *attestationFile) error {
	file.Version = attestationVersion
	return statefile.WriteJSON(d.attestationFile(), file, statefile.Write)
}

// sharesTPM reports whether f has an AK that can certify root.
func (f *attestationFile) sharesTPM(root *tpm.Key) bool {
	return bytes.Equal(f.AK.Parent, root.Blob().Parent)
}

// Attestation returns the `tpm2` envelope for the root key, or nil if there is
// none. Its challenge is that of an iss of the AID, with no sub or iat. It is
// read from the home at each call, and costs the TPM nothing.
func (id *Identity) Attestation() json.RawMessage {
	if id.Kind != KindTPM {
		return nil
	}
	file, err := id.dir.readAttestation()
	if err != nil || !json.Valid([]byte(file.Envelopes[id.AID.String()])) {
		return nil
	}
	return json.RawMessage(file.Envelopes[id.AID.String()])
}

// CheckAttestation fails if an installed attestation can no longer be believed.
func (id *Identity) CheckAttestation(now time.Time) error {
	if id.Kind != KindTPM {
		return nil
	}
	file, err := id.dir.readAttestation()
	if err != nil || file.Envelopes[id.AID.String()] == "" {
		return err
	}
	certificate, err := x509.ParseCertificate(file.Certificate)
	if err != nil {
		return id.dir.attestationDamaged()
	}
	if now.After(certificate.NotAfter) {
		return fault.EnrolmentInvalid.Errorf("the attestation key's certificate expired at %s", certificate.NotAfter.Format(time.RFC3339))
	}
	return nil
}

// Certify returns an attestation envelope that binds the root key to other
// claims, or nil if no attestation is installed. It ignores claims.Key, and
// costs a signature by the TPM.
func (id *Identity) Certify(claims attest.Binding) (json.RawMessage, error) {
	if id.Kind != KindTPM {
		return nil, nil
	}
	file, err := id.dir.readAttestation()
	if err != nil {
		return nil, err
	}
	return id.certify(file, claims)
}

func (id *Identity) certify(file *attestationFile, claims attest.Binding) (json.RawMessage, error) {
	root, ok := id.Root.(*tpm.Key)
	if !ok || file.Certificate == nil || !file.sharesTPM(root) {
		return nil, nil
	}
	ak, err := root.Device().Key(file.AK)
	if err != nil {
		return nil, id.dir.attestationDamaged()
	}
	claims.Key = root.Public()
	certified, err := root.Certify(ak, claims.Digest())
	if err != nil {
		return nil, err
	}
	const coseES256 = -7
	return json.Marshal(map[string]any{"format": attest.TPM2, "challenge": claims.Challenge(), "statement": map[string]any{
		"ver": "2.0", "alg": coseES256, "sig": b64.Encode(certified.Signature), "x5c": []string{b64.Encode(file.Certificate)},
		"certInfo": b64.Encode(certified.Info), "pubArea": b64.Encode(root.Blob().Public),
	}})
}

// attest stores an envelope for the root key, if file has a certified attestation key.
// It drops all other envelopes, except the one for the AID former.
func (id *Identity) attest(file *attestationFile, former string) error {
	envelope, err := id.certify(file, attest.Binding{Issuer: id.AID.String()})
	if envelope == nil {
		return err
	}
	envelopes := map[string]string{id.AID.String(): string(envelope)}
	if kept, ok := file.Envelopes[former]; ok {
		envelopes[former] = kept
	}
	file.Envelopes = envelopes
	return id.dir.writeAttestation(file)
}

// inheritAttestation attests the successor of old, if the two share a TPM. The
// caller holds [Files.lockKeys].
func (id *Identity) inheritAttestation(old *Identity) error {
	if id.Kind != KindTPM {
		return nil
	}
	file, err := id.dir.readAttestation()
	if err != nil {
		return err
	}
	return id.attest(file, old.AID.String())
}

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
