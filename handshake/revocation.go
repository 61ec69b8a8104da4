package handshake

import (
	"cmp"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/keys"
)

// RevocationListPath is where AITP's reference serves a [RevocationList].
const RevocationListPath = "/.well-known/aitp-revocation-list"

// A RevocationList is a snapshot of the TCTs that an issuer has withdrawn.
type RevocationList struct {
	Issuer                 identity.AID
	PublishedAt, ExpiresAt time.Time
	Entries                []Revocation
	// Version is that of the issuer's Manifest. Empty means "aitp/0.3".
	Version string
}

// A Revocation withdraws one TCT.
type Revocation struct {
	ID        string
	RevokedAt time.Time
	Reason    string
}

type wireSnapshot struct {
	List      aitp.Object    `json:"revocation_list"`
	Signature aitp.Signature `json:"signature"`
}

type wireList struct {
	Version     string           `json:"version"`
	Issuer      identity.AID     `json:"issuer"`
	PublishedAt aitp.Time        `json:"published_at"`
	ExpiresAt   aitp.Time        `json:"expires_at"`
	Entries     []wireRevocation `json:"entries"`
	Extensions  aitp.Extensions  `json:"extensions,omitzero"`
}

type wireRevocation struct {
	ID        aitp.ID   `json:"jti"`
	RevokedAt aitp.Time `json:"revoked_at"`
	Reason    string    `json:"reason,omitzero"`
}

// SignRevocationList returns the document to serve, of at most 256 KiB. Publish an
// empty list too, because peers treat every TCT as revoked if there is no list.
func SignRevocationList(list RevocationList, signer keys.Signer) ([]byte, error) {
	w := wireList{Version: cmp.Or(list.Version, aitp.Version), Issuer: list.Issuer, PublishedAt: aitp.At(list.PublishedAt), ExpiresAt: aitp.At(list.ExpiresAt)}
	for _, e := range list.Entries {
		w.Entries = append(w.Entries, wireRevocation{aitp.ID(e.ID), aitp.At(e.RevokedAt), e.Reason})
	}
	body, err := strictjson.Marshal(w)
	if err != nil {
		return nil, fault.RevocationSnapshotInvalid.Errorf("%w", err)
	}
	signature, err := aitp.Sign(signer, revisionOf(w.Version).snapshotInputs(body)[0])
	if err != nil {
		return nil, err
	}
	data, err := strictjson.Marshal(wireSnapshot{body, signature})
	if err != nil {
		return nil, err
	}
	// Verify our own list, so that we never publish one that we would refuse.
	if _, err := VerifyRevocationList(data, list.Issuer, list.PublishedAt); err != nil {
		return nil, err
	}
	return data, nil
}

// VerifyRevocationList checks a fetched snapshot. After any error the status of
// the issuer's TCTs is unknown, and AITP's default is to take them as revoked.
// So a sound snapshot that is another issuer's, has expired or is more than a
// day old gives TCT_REVOKED.
func VerifyRevocationList(data []byte, issuer identity.AID, now time.Time) (*RevocationList, error) {
	w, err := openSnapshot(data)
	if err != nil {
		return nil, err
	}
	switch {
	case w.Issuer.Key() != issuer.Key():
		return nil, fault.TCTRevoked.Errorf("the revocation list is from %s, not %s", w.Issuer, issuer)
	case w.ExpiresAt <= aitp.At(now):
		return nil, fault.TCTRevoked.Errorf("the revocation list expired at %s, and it is %s here", w.ExpiresAt, aitp.At(now))
	case w.PublishedAt < aitp.At(now.Add(-maxSnapshotAge)) || w.PublishedAt > aitp.At(now.Add(MaxSkew)):
		return nil, fault.TCTRevoked.Errorf("the revocation list is dated %s, and it is %s here", w.PublishedAt, aitp.At(now))
	}
	list := &RevocationList{Version: w.Version, Issuer: w.Issuer, PublishedAt: w.PublishedAt.Time(), ExpiresAt: w.ExpiresAt.Time()}
	for _, e := range w.Entries {
		list.Entries = append(list.Entries, Revocation{string(e.ID), e.RevokedAt.Time(), e.Reason})
	}
	return list, nil
}

// openSnapshot checks the shape, and the signature of the issuer that it names.
func openSnapshot(data []byte) (*wireList, error) {
	if len(data) > maxSnapshotSize {
		return nil, fault.RevocationSnapshotInvalid.Errorf("the revocation list is larger than %d bytes", maxSnapshotSize)
	}
	var (
		snapshot wireSnapshot
		w        wireList
	)
	if err := cmp.Or(aitp.Decode(data, &snapshot)); err != nil {
		return nil, fault.RevocationSnapshotInvalid.Errorf("the revocation list: %w", err)
	}
	switch unknown, invalid := aitp.Decode(snapshot.List, &w); {
	case invalid != nil:
		return nil, fault.RevocationSnapshotInvalid.Errorf("the revocation list: %w", invalid)
	case aitp.CheckVersion(w.Version) != nil:
		return nil, fault.RevocationSnapshotInvalid.Errorf("the revocation list %w", aitp.CheckVersion(w.Version))
	case unknown != nil:
		return nil, fault.UnknownField.Errorf("the revocation list: %w", unknown)
	}
	list, err := strictjson.Canonical(snapshot.List)
	signed := func(input []byte) bool { return snapshot.Signature.Verify(w.Issuer.Key(), input) }
	if err != nil || !slices.ContainsFunc(revisionOf(w.Version).snapshotInputs(list), signed) {
		return nil, fault.RevocationSnapshotSignatureInvalid.Errorf("the revocation list is not signed by %s", w.Issuer)
	}
	return &w, nil
}

// Revoked reports whether l withdraws the TCT with this ID.
func (l *RevocationList) Revoked(jti string) bool {
	return slices.ContainsFunc(l.Entries, func(e Revocation) bool { return e.ID == jti })
}
