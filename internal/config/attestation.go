package config

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/config/yamlfile"
	"github.com/parley-agents/parley/internal/wire/attest"
)

// Attestation lists the CAs that may certify that a key is in hardware.
type Attestation struct {
	// Each format has its own files of roots.
	TPM2               []string `yaml:"tpm2"`
	WebAuthnPacked     []string `yaml:"webauthn_packed"`
	AppleSecureEnclave []string `yaml:"apple_secure_enclave"`

	AAGUIDs                  []string `yaml:"aaguids"`
	RevocationCache          Duration `yaml:"revocation_cache"`
	UnsafeRevocationFailOpen bool     `yaml:"unsafe_revocation_fail_open"`

	roots map[attest.Format]*x509.CertPool
}

var uuidForm = regexp.MustCompile(`^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$`)

// Check implements [yamlfile.Checker].
func (a *Attestation) Check() error {
	for i, id := range a.AAGUIDs {
		a.AAGUIDs[i] = strings.ToLower(id)
		if !uuidForm.MatchString(a.AAGUIDs[i]) {
			return yamlfile.At("aaguids", fmt.Errorf("%.64q is not a UUID with hyphens", id))
		}
	}
	return yamlfile.At("revocation_cache", a.RevocationCache.checkRange(time.Second, 24*time.Hour))
}

// Policy returns the settings in the form that a verifier takes.
func (a *Attestation) Policy() attest.Policy {
	return attest.Policy{Roots: a.roots, AAGUIDs: a.AAGUIDs, CacheTime: time.Duration(a.RevocationCache), UnsafeFailOpen: a.UnsafeRevocationFailOpen}
}

// AttestsLike reports whether both configurations check attestations in the same way, so that
// cached results stay valid.
func (c *Config) AttestsLike(other *Config) bool {
	a, b := &c.Attestation, &other.Attestation
	return maps.EqualFunc(a.roots, b.roots, (*x509.CertPool).Equal) && slices.Equal(a.AAGUIDs, b.AAGUIDs) &&
		a.RevocationCache == b.RevocationCache && a.UnsafeRevocationFailOpen == b.UnsafeRevocationFailOpen &&
		slices.Equal(c.PrivateHosts, other.PrivateHosts) && c.Roots.Equal(other.Roots)
}

// readRoots reads each format's CAs. signerRoots are the files for the signature scheme x509.
func (a *Attestation) readRoots(signerRoots []string, read fileReader) error {
	a.roots = map[attest.Format]*x509.CertPool{}
	for _, list := range []struct {
		format attest.Format
		files  []string
	}{
		{attest.TPM2, a.TPM2}, {attest.WebAuthnPacked, a.WebAuthnPacked}, {attest.AppleSecureEnclave, a.AppleSecureEnclave},
		{attest.Signer, signerRoots},
	} {
		for _, name := range list.files {
			if a.roots[list.format] == nil {
				a.roots[list.format] = x509.NewCertPool()
			}
			if err := addRoots(a.roots[list.format], read, name); err != nil && list.format == attest.Signer {
				return yamlfile.At("signatures", yamlfile.At("x509_roots", err))
			} else if err != nil {
				return yamlfile.At("attestation", err)
			}
		}
	}
	return nil
}

func addRoots(pool *x509.CertPool, read fileReader, name string) error {
	text, path, err := read(name)
	if err != nil {
		return err
	}
	block, rest := pem.Decode(text)
	if block == nil {
		return fmt.Errorf("%s holds no certificate in PEM form", path)
	}
	for ; block != nil; block, rest = pem.Decode(rest) {
		root, err := x509.ParseCertificate(block.Bytes)
		if err != nil || !root.IsCA {
			return fmt.Errorf("%s holds something other than the certificate of a CA", path)
		}
		pool.AddCert(root)
	}
	return nil
}
