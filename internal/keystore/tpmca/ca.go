// Package tpmca is an operator's certificate authority (CA) for TPM attestation keys. A CA is a directory,
// and needs neither a TPM nor a network. Start with [Dir.Init] and [Dir.Certify].
package tpmca

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"io/fs"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/state/statefile"
)

const (
	version = 1
	life    = 20 * 365 * 24 * time.Hour
	// backdate allows for a verifier whose clock is behind.
	backdate = 5 * time.Minute
)

// A Dir is the path of a CA.
type Dir string

// An Issued describes one certificate of an attestation key.
type Issued struct {
	// Serial is in lower-case hexadecimal.
	Serial string `json:"serial"`
	Name   string `json:"name"`
	// EK is the SHA-256 of the endorsement key, which identifies the TPM.
	EK        string    `json:"ek"`
	ExpiresAt time.Time `json:"expires_at"`
	RevokedAt time.Time `json:"revoked_at,omitzero"`
}

// state is the stored form, in one file so that it changes all at once.
type state struct {
	Version     int      `json:"version"`
	Secret      []byte   `json:"secret"`
	Certificate []byte   `json:"certificate"`
	CRLURL      string   `json:"crl_url,omitempty"`
	CRLNumber   int64    `json:"crl_number"`
	Issued      []Issued `json:"issued"`

	key  *ecdsa.PrivateKey
	root *x509.Certificate
}

func (d Dir) stateFile() string { return filepath.Join(string(d), "ca.json") }

// RootFile returns where the certificate is that verifiers trust.
func (d Dir) RootFile() string { return filepath.Join(string(d), "ca.pem") }

// CRLFile returns where the revocation list is written, in DER.
func (d Dir) CRLFile() string { return filepath.Join(string(d), "ca.crl") }

// Init makes a CA. Its certificates name crlURL, unless that is empty.
func (d Dir) Init(name, crlURL string, now time.Time) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotBefore: now.Add(-backdate), NotAfter: now.Add(life),
		BasicConstraintsValid: true, IsCA: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,
	}
	s := &state{Version: version, CRLURL: crlURL}
	if s.Certificate, err = x509.CreateCertificate(rand.Reader, template, template, key.Public(), key); err != nil {
		return err
	}
	if s.Secret, err = key.Bytes(); err != nil {
		return err
	}
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return fault.StoreUnavailable.Errorf("%w", err).WithRemedy("Name a directory that you can write to.")
	}
	if err := statefile.WriteJSON(d.stateFile(), s, statefile.Create); errors.Is(err, fs.ErrExist) {
		return fault.IdentityExists.Errorf("%s already holds a CA", d).WithRemedy("parley never overwrites a key. Name another directory.")
	} else if err != nil {
		return err
	}
	return statefile.Write(d.RootFile(), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate}))
}

// List returns the certificates that were issued, oldest first.
func (d Dir) List() ([]Issued, error) {
	s, err := d.read()
	if err != nil {
		return nil, err
	}
	return s.Issued, nil
}

func (d Dir) read() (*state, error) {
	path := d.stateFile()
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, fault.Usage.Errorf("%s holds no CA that can be read: %w", d, err).WithRemedy("Make one with `parley key ca init DIR`.")
	}
	// A decoder's message could quote the secret, so none is passed on.
	damaged := fault.StateDamaged.Errorf("%s is damaged", path)
	var s state
	if strictjson.Unmarshal(data, &s) != nil && s.Version <= version {
		return nil, damaged
	}
	if err := errors.Join(statefile.CheckMode(path, 0o077), statefile.CheckVersion(path, s.Version, version)); err != nil {
		return nil, err
	}
	if s.key, err = ecdsa.ParseRawPrivateKey(elliptic.P256(), s.Secret); err != nil {
		return nil, damaged
	}
	if s.root, err = x509.ParseCertificate(s.Certificate); err != nil || !s.key.PublicKey.Equal(s.root.PublicKey) {
		return nil, damaged
	}
	return &s, nil
}

// locked runs change under a file lock, so that concurrent processes cannot lose a revocation.
func (d Dir) locked(change func(*state) error) error {
	if _, err := d.read(); err != nil {
		return err // a CA that does not exist has no lock either
	}
	lock, err := statefile.Lock(filepath.Join(string(d), "ca.lock"), 30*time.Second)
	if errors.Is(err, statefile.ErrLocked) {
		return fault.StoreUnavailable.Errorf("%s: %w", d, err).WithRemedy("Try again when the other `parley key ca` has ended.")
	} else if err != nil {
		return err
	}
	defer lock.Close()
	s, err := d.read()
	if err != nil {
		return err
	}
	return change(s)
}

// WriteCRL revokes the certificates with these serials, if any, and signs a
// revocation list that is current for validFor.
func (d Dir) WriteCRL(validFor time.Duration, now time.Time, revoke ...string) error {
	return d.locked(func(s *state) error {
		for _, serial := range revoke {
			if err := s.revoke(serial, now); err != nil {
				return err
			}
		}
		s.CRLNumber++
		list := &x509.RevocationList{Number: big.NewInt(s.CRLNumber), ThisUpdate: now.Add(-backdate), NextUpdate: now.Add(validFor)}
		for _, issued := range s.Issued {
			serial, ok := new(big.Int).SetString(issued.Serial, 16)
			if !ok {
				return fault.StateDamaged.Errorf("%s is damaged", d.stateFile())
			}
			if !issued.RevokedAt.IsZero() {
				list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, x509.RevocationListEntry{SerialNumber: serial, RevocationTime: issued.RevokedAt})
			}
		}
		der, err := x509.CreateRevocationList(rand.Reader, list, s.root, s.key)
		if err != nil {
			return err
		}
		// The state goes first, so that no later list has the same number or fewer entries.
		if err := statefile.WriteJSON(d.stateFile(), s, statefile.Write); err != nil {
			return err
		}
		return statefile.Write(d.CRLFile(), der)
	})
}

// revoke also takes a serial as OpenSSL prints it.
func (s *state) revoke(serial string, now time.Time) error {
	plain := strings.TrimLeft(strings.ToLower(strings.ReplaceAll(serial, ":", "")), "0")
	i := slices.IndexFunc(s.Issued, func(issued Issued) bool { return issued.Serial == plain })
	if i < 0 {
		return fault.Usage.Errorf("this CA issued no certificate with the serial %.64q", serial).WithRemedy("See `parley key ca list DIR`.")
	}
	if s.Issued[i].RevokedAt.IsZero() {
		s.Issued[i].RevokedAt = now.UTC().Truncate(time.Second)
	}
	return nil
}
