package attest

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/cache"
)

const (
	viaOCSP = "ocsp"
	viaCRL  = "crl"
)

// A source is where an issuer publishes revocations. A CRL covers all of the
// issuer's certificates, and an OCSP answer covers one.
type source struct {
	via, url string
	issuer   [sha256.Size]byte
	serial   string
}

// A status is what a source said, once that is known to be signed and current.
type status struct {
	revoked map[string]bool // by serial number
	// A CRL may cover only one kind of certificate.
	onlyCAs, onlyLeaves bool
	until               time.Time
}

// checkRevocation checks each certificate below the root. It starts at the
// top, so that no URL chosen by a revoked CA is fetched.
func (v *Verifier) checkRevocation(ctx context.Context, path []*x509.Certificate) Result {
	r := Result{Outcome: Verified, Revocation: Live, Until: path[len(path)-1].NotAfter}
	for i, cert := range slices.Backward(path[:len(path)-1]) {
		name := fmt.Sprintf("the certificate %x from %.64q", cert.SerialNumber, cert.Issuer.CommonName)
		s, via, err := v.ask(ctx, cert, path[i+1])
		r.Source, r.Until = via, earlier(r.Until, cert.NotAfter)
		switch {
		case err != nil:
			r.Revocation, r.Until = ErrorSkipped, earlier(r.Until, v.now().Add(retryAfter))
			r.Detail = fmt.Sprintf("cannot tell whether %s is revoked: %v", name, err)
			if !v.policy.UnsafeFailOpen {
				r.Outcome = RevocationUnavailable
				return r
			}
		case s == nil && r.Revocation == Live:
			r.Revocation, r.Detail = NotChecked, name+" names no CRL or OCSP responder"
		case s == nil:
		case s.revoked[cert.SerialNumber.String()]:
			return Result{Outcome: ChainRevoked, Revocation: Revoked, Source: via, Detail: name + " is revoked", Until: s.until}
		default:
			r.Until = earlier(r.Until, s.until)
		}
	}
	return r
}

// ask returns the first usable answer about cert, or nil if it names no source.
func (v *Verifier) ask(ctx context.Context, cert, issuer *x509.Certificate) (_ *status, via string, _ error) {
	var reasons []string
	for _, from := range sourcesOf(cert, issuer) {
		s, err := v.statusAt(ctx, from, cert, issuer)
		if err == nil && (s.onlyCAs && !cert.IsCA || s.onlyLeaves && cert.IsCA) {
			err = errors.New("the CRL is for another kind of certificate")
		}
		if err == nil {
			return s, from.via, nil
		}
		reasons = append(reasons, fmt.Sprintf("%.128q: %v", from.url, err))
	}
	if reasons != nil {
		return nil, "", errors.New(strings.Join(reasons, "; "))
	}
	return nil, "", nil
}

func sourcesOf(cert, issuer *x509.Certificate) (list []source) {
	id := sha256.Sum256(issuer.Raw)
	for _, url := range cert.OCSPServer[:min(len(cert.OCSPServer), maxURLs)] {
		list = append(list, source{viaOCSP, url, id, cert.SerialNumber.String()})
	}
	for _, url := range cert.CRLDistributionPoints[:min(len(cert.CRLDistributionPoints), maxURLs)] {
		list = append(list, source{viaCRL, url, id, ""})
	}
	return list
}

// statusAt returns what a source says, from the cache if possible.
func (v *Verifier) statusAt(ctx context.Context, from source, cert, issuer *x509.Certificate) (*status, error) {
	return v.sources.Of(from, func(now time.Time) (*status, time.Time, error) {
		s, err := v.load(from, cert, issuer)
		if err != nil {
			return nil, now, cache.RememberFailure(err, retryAfter)
		}
		s.until = earlier(s.until, now.Add(v.policy.CacheTime))
		return s, s.until, nil
	}).Get(ctx)
}

func (v *Verifier) load(from source, cert, issuer *x509.Certificate) (*status, error) {
	if from.via == viaOCSP {
		return v.askResponder(from.url, cert, issuer)
	}
	data, err := v.fetch(from.url, nil)
	if err != nil {
		return nil, err
	}
	return readCRL(data, from.url, issuer, v.now())
}

// checkCurrent checks the dates of revocation data. It also refuses SHA-1,
// which crypto/x509 refuses only in certificates.
func checkCurrent(alg x509.SignatureAlgorithm, thisUpdate, nextUpdate, now time.Time) error {
	switch {
	case alg == x509.SHA1WithRSA || alg == x509.ECDSAWithSHA1:
		return errors.New("it is signed with SHA-1")
	case thisUpdate.After(now.Add(maxSkew)):
		return fmt.Errorf("it is dated %s, which is in the future", thisUpdate.Format(time.RFC3339))
	case !now.Before(nextUpdate):
		return fmt.Errorf("it has been out of date since %s", nextUpdate.Format(time.RFC3339))
	}
	return nil
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
