package sigkey

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"slices"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/keys"
)

const maxChainSize = 32 << 10

// certified finds the key of an x509 signature.
func (r *Resolver) certified(ctx context.Context, q Query) (*Key, error) {
	if len(q.Trust.Config.Signatures.X509Roots) == 0 {
		return nil, fault.InvalidKey.Errorf("signatures.x509_roots names no CA")
	}
	hasLeaf := func(d *document) bool {
		sum := sha256.Sum256(d.chain[0].Raw)
		return bytes.Equal(sum[:], q.Member.X5T)
	}
	d, found, err := r.sets.get(ctx, q, source{scheme: httpsig.SchemeX509, url: q.Member.URL}, hasLeaf)
	if err != nil {
		return nil, err
	} else if !found {
		return nil, fault.UnknownKey.Errorf("x5t is not the hash of the first certificate at %s", q.Member.URL)
	}
	verdict, err := r.certificates.Chain(ctx, d.chain)
	if err != nil {
		return nil, fault.InvalidKey.Errorf("the certificate was not judged: %w", err)
	} else if verdict.Outcome != attest.Verified {
		return nil, fault.InvalidKey.Errorf("%s: %s", verdict.Outcome, verdict.Detail)
	}
	public, err := keys.FromCrypto(d.chain[0].PublicKey)
	if err != nil {
		return nil, fault.UnsupportedAlgorithm.Errorf("the certificate's key: %w", err)
	}
	key, err := bound(q, public)
	if err == nil {
		key.Subject = nameOf(d.chain[0])
	}
	return key, err
}

// nameOf returns a certificate's first URI, host or common name that can stand in a header.
func nameOf(leaf *x509.Certificate) string {
	var names []string
	for _, uri := range leaf.URIs {
		names = append(names, uri.String())
	}
	for _, name := range slices.Concat(names, leaf.DNSNames, []string{leaf.Subject.CommonName}) {
		if config.CheckSubject(name) == nil {
			return name
		}
	}
	return ""
}

// parseChain reads certificates in PEM, leaf first. There is at least one.
func parseChain(data []byte) (chain []*x509.Certificate, _ error) {
	if len(data) > maxChainSize {
		return nil, errors.New("the chain is larger than 32 KiB")
	}
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		cert, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, err
		}
		chain = append(chain, cert)
	}
	if chain == nil {
		return nil, errors.New("it holds no certificate in PEM form")
	}
	return chain, nil
}
