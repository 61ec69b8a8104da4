// Package tct issues and revokes AITP's session tokens (TCTs), and signs the Manifest
// and the revocation list that go with them. A peer gets a TCT by a handshake, and a
// delegate gets one by redeeming a delegation.
//
// Start with [Issuer] for how a TCT is made, and with [Records] for whether one is still honoured.
package tct

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/parley-agents/parley/handshake"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/credential/attestation"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/keys"
)

// A Record describes a TCT that we issued. It does not hold the token.
type Record struct {
	ID        string        `json:"jti"`
	Subject   identity.AID  `json:"sub"`
	Grants    []string      `json:"grants"`
	ExpiresAt time.Time     `json:"expires_at"`
	RevokedAt time.Time     `json:"revoked_at,omitzero"`
	OIDC      *OIDCIdentity `json:"oidc,omitempty"`
	// Delegable marks a TCT that came with a grant voucher which we still honour.
	Delegable bool `json:"delegable,omitzero"`
	// Source and Delegation are set for a redeemed TCT, whose subject need not be a peer.
	// They are the id of the delegator's TCT and the hash of the delegation.
	Source     string `json:"src_jti,omitzero"`
	Delegation string `json:"delegation,omitzero"`
	// Attestation is the envelope that the subject presented, whether or not it verifies.
	Attestation []byte `json:"attestation,omitempty"`
}

// Key implements [store.Record].
func (r Record) Key() string { return r.ID }

// Expiry implements [store.Record].
func (r Record) Expiry() time.Time { return r.ExpiresAt }

func (r Record) claim() attestation.Claim {
	return attestation.Claim{Subject: r.Subject, Envelope: r.Attestation, TCT: r.ID, Expires: r.ExpiresAt}
}

// An OIDCIdentity is the identity that a TCT's subject proved with an OIDC token.
type OIDCIdentity struct {
	Issuer  string `json:"iss"`
	Subject string `json:"sub"`
	// Replayable is the trust anchor's unsafe_replayable_audience at the time of the handshake.
	Replayable string `json:"replayable,omitempty"`
}

// peer returns the peer that has this identity now, or nil. Switching off the weaker
// mode ends every TCT that was issued while it was on.
func (id *OIDCIdentity) peer(s *trust.Snapshot) *trust.Peer {
	if anchor := s.Anchor(id.Issuer); anchor == nil || id.Replayable != "" && id.Replayable != anchor.UnsafeReplayableAudience {
		return nil
	}
	return s.BySubject(id.Issuer, id.Subject)
}

// Records are the TCTs that we have issued and revoked. They are safe for concurrent use.
type Records struct {
	trust           *trust.Current
	attestations    *attestation.Peers
	now             func() time.Time
	issued, revoked *store.Table[Record]
	lists           cache.Group[listKey, []byte]

	// writing is held while a record is rewritten or an attestation is set.
	writing sync.Mutex
}

// OpenRecords reads the records, and gives attestations the ones that they hold.
func OpenRecords(db *store.DB, current *trust.Current, attestations *attestation.Peers, now func() time.Time) (t *Records, err error) {
	t = &Records{trust: current, attestations: attestations, now: now, lists: cache.NewGroup[listKey, []byte](maxLists, now)}
	if t.issued, err = store.OpenTable(db, "issued_tcts", t.adopt); err != nil {
		return nil, err
	}
	if t.revoked, err = store.OpenTable(db, "revoked_tcts", func([]Record) { t.lists.Clear() }); err != nil {
		return nil, err
	}
	for _, r := range t.issued.Live() {
		if r.Attestation != nil && !t.IsRevoked(r.ID) {
			attestations.Set(r.claim())
		}
	}
	t.dropFormerAttestations()
	return t, nil
}

// Add records the TCT of a finished handshake, so that it can be revoked. The peer's
// attestation moves from its previous record to this one, so it is stored only once.
func (t *Records) Add(session *handshake.Session) error {
	issued, peer := session.Issued, session.Peer
	envelope := peer.Extensions[attestationExtension]
	r := Record{
		ID: issued.ID, Subject: issued.Subject, Grants: issued.Grants, ExpiresAt: issued.ExpiresAt, Delegable: issued.Voucher != "",
		Attestation: slices.Clone(envelope[:min(len(envelope), attest.MaxSize+1)]), // enough to be refused for its size
	}
	if peer.Issuer != "" {
		r.OIDC = &OIDCIdentity{Issuer: peer.Issuer, Subject: peer.Subject}
		if anchor := t.trust.Load().Anchor(peer.Issuer); anchor != nil {
			r.OIDC.Replayable = anchor.UnsafeReplayableAudience
		}
	}
	t.writing.Lock()
	defer t.writing.Unlock()
	rows := []Record{r}
	if previous, ok := t.issued.Get(t.attestations.Get(r.Subject.Key()).TCT); ok {
		previous.Attestation = nil
		rows = []Record{previous, r}
	}
	if err := t.issued.Put(rows...); err != nil {
		return err
	}
	t.attestations.Set(r.claim())
	return nil
}

// adopt takes a peer's attestation, or its lack of one, from a later handshake on another replica.
func (t *Records) adopt(records []Record) {
	t.writing.Lock()
	defer t.writing.Unlock()
	for _, r := range records {
		held := t.attestations.Get(r.Subject.Key())
		if r.Source == "" && r.ID != held.TCT && !r.ExpiresAt.Before(held.Expires) && t.now().Before(r.ExpiresAt) && !t.IsRevoked(r.ID) {
			t.attestations.Set(r.claim())
		}
	}
}

func (t *Records) dropFormerAttestations() {
	t.writing.Lock()
	defer t.writing.Unlock()
	s := t.trust.Load()
	t.attestations.Keep(func(c attestation.Claim) bool { return t.Holder(s, c.TCT, c.Subject) != nil })
}

// Get returns the record of a TCT. A record is kept until a day after its TCT expires.
func (t *Records) Get(id string) (Record, bool) { return t.issued.Get(id) }

// List returns the unexpired TCTs, in the order in which they expire.
func (t *Records) List() []Record {
	records := t.issued.Live()
	for i, r := range records {
		revoked, _ := t.revoked.Get(r.ID)
		records[i].RevokedAt = revoked.RevokedAt
	}
	slices.SortFunc(records, func(a, b Record) int { return cmp.Or(a.ExpiresAt.Compare(b.ExpiresAt), cmp.Compare(a.ID, b.ID)) })
	return records
}

// Holder returns the peer that a TCT was issued to, or nil if that is no longer a peer.
func (t *Records) Holder(s *trust.Snapshot, id string, subject identity.AID) *trust.Peer {
	if r, _ := t.issued.Get(id); r.OIDC != nil {
		return r.OIDC.peer(s)
	}
	return s.PinnedOrFormer(subject.Key())
}

// Delegator returns the peer that holds a TCT, if it may still delegate that TCT.
func (t *Records) Delegator(s *trust.Snapshot, id string) *trust.Peer {
	source, _ := t.issued.Get(id)
	peer := t.Holder(s, id, source.Subject)
	if !source.Delegable || peer == nil || !peer.Entry.MayDelegate || peer.Version() != aitp.Version || t.IsRevoked(id) {
		return nil
	}
	return peer
}

// OIDCHolders returns, for each key that got a TCT with an OIDC token, the name of its peer.
func (t *Records) OIDCHolders() map[keys.PublicKey]string {
	s, holders := t.trust.Load(), map[keys.PublicKey]string{}
	if !s.HasOIDCPeers() {
		return holders
	}
	for _, r := range t.issued.Live() {
		if r.OIDC == nil || r.Source != "" {
			continue
		}
		if peer := r.OIDC.peer(s); peer != nil {
			holders[r.Subject.Key()] = peer.Entry.Name
		}
	}
	return holders
}

// Sweep forgets the TCTs that expired long ago.
func (t *Records) Sweep() error { return errors.Join(t.issued.Sweep(), t.revoked.Sweep()) }
