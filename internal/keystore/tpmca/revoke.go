package tpmca

import (
	"crypto/rand"
	"crypto/x509"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/statefile"
)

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
