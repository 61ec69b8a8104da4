package revocation

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
)

// Path is where anyone gets a Page, and where a peer posts a Notice. Neither is
// signed: the connection proves who answers, and the call who posts.
const Path = "/.well-known/parley-revocations"

// pageSize keeps a page within what a peer will fetch.
const pageSize = 400

// overlap is how long replicas repeat a revocation to a reader, since one with
// an earlier serial may yet arrive from another of them.
const overlap = time.Minute

// A Notice tells a peer that the sender has revoked a hop.
type Notice struct {
	ID        string       `json:"id"`
	Issuer    identity.AIP `json:"issuer"`
	ExpiresAt time.Time    `json:"expires_at"`
}

// A Page is a part of what an agent publishes: its own revocations, and those
// that its peers made of its tokens.
type Page struct {
	Revocations []Entry `json:"revocations"`
	// Next is the value of ?after= for what follows.
	Next int64 `json:"next"`
	More bool  `json:"more"`
}

// An Entry is one revocation.
type Entry struct {
	ID        string       `json:"id"`
	By        identity.AIP `json:"by"`
	ExpiresAt time.Time    `json:"expires_at"`
}

// Page returns what we published after a serial.
func (l *List) Page(after int64) ([]byte, error) {
	if err := l.replicas.EnsureRecent(); err != nil {
		return nil, err
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	start, found := slices.BinarySearchFunc(l.published, after, func(r record, serial int64) int { return cmp.Compare(r.Serial, serial) })
	if found {
		start++
	}
	rest := l.published[start:]
	page := Page{Revocations: []Entry{}, Next: after, More: len(rest) > pageSize}
	for _, r := range rest[:min(len(rest), pageSize)] {
		page.Revocations, page.Next = append(page.Revocations, Entry{r.ID, r.By, r.ExpiresAt}), r.Serial
	}
	if l.shared && !page.More {
		page.Next = min(page.Next, l.now().Add(-overlap).UnixMicro())
	}
	return strictjson.Marshal(page)
}

// Learn takes in a page that source published.
func (l *List) Learn(source identity.AIP, data []byte) (*Page, error) {
	var page Page
	if err := strictjson.Unmarshal(data, &page); err != nil {
		return nil, err
	}
	var own, relayed []record
	for _, e := range page.Revocations {
		if !isHopID(e.ID) || e.By.IsZero() || !isExpiry(e.ExpiresAt) {
			return nil, errors.New("a revocation lacks its id, its author or its expiry")
		}
		if r := (record{Source: source, By: e.By, ID: e.ID, ExpiresAt: e.ExpiresAt}); e.By == source {
			own = append(own, r)
		} else {
			relayed = append(relayed, r)
		}
	}
	if err := l.put(own, false); err != nil {
		return nil, err
	}
	// Too many relayed revocations must not keep us from the source's next page.
	if err := l.put(relayed, false); err != nil && !errors.Is(err, fault.RateLimited) {
		return nil, err
	}
	return &page, nil
}

// Hear takes in a peer's Notice. One about a token of ours is published, so
// that it reaches the verifiers who know only us.
func (l *List) Hear(peer identity.AIP, data []byte) error {
	var n Notice
	if err := strictjson.Unmarshal(data, &n); err != nil || !isHopID(n.ID) || !isExpiry(n.ExpiresAt) {
		return fault.RequestInvalid.Errorf("not a revocation notice")
	}
	if peer.IsZero() {
		return fault.RequestInvalid.Errorf("the peer was pinned without its AIP identifier")
	}
	err := l.put([]record{{Source: peer, By: peer, ID: n.ID, ExpiresAt: n.ExpiresAt}}, false)
	if err == nil && n.Issuer == l.self {
		err = l.put([]record{{Source: l.self, By: peer, ID: n.ID, ExpiresAt: n.ExpiresAt}}, true)
	}
	return err
}

func isHopID(id string) bool {
	raw, err := b64.Decode(id)
	return err == nil && len(raw) == 32
}

// isExpiry refuses an absent time, whose record the next sweep would drop, and
// one that can be read but not written.
func isExpiry(t time.Time) bool {
	_, err := t.MarshalText()
	return err == nil && !t.IsZero()
}
