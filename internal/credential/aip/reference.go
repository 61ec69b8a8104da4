package aip

import (
	"context"
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/safetext"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/origin"
)

// ReferencePath is where tokens are served by reference.
const ReferencePath = "/.well-known/aip/tokens/"

const maxPublished = 4096

// referenceID matches a single path segment that no server can read as another path.
var referenceID = safetext.NewPattern(128, `^[\w-][\w.:=~-]*$`)

// A published token is served to whoever knows its id, until it expires.
type published struct {
	ID        string    `json:"id"`
	Token     string    `json:"token"`
	ExpiresAt time.Time `json:"expires_at"`
}

func (p published) Key() string       { return p.ID }
func (p published) Expiry() time.Time { return p.ExpiresAt }

// References serves tokens by URL, and fetches those that others serve. It is safe for concurrent use.
type References struct {
	origin   origin.Origin
	verifier *Verifier
	network  fetch.Network
	table    *store.Table[published]
}

// OpenReferences reads the tokens that are served at our public origin.
func OpenReferences(db *store.DB, public origin.Origin, verifier *Verifier, network fetch.Network) (*References, error) {
	table, err := store.OpenTable[published](db, "published_tokens", nil)
	return &References{public, verifier, network, table}, err
}

// Sweep forgets the tokens that expired long ago.
func (r *References) Sweep() error { return r.table.Sweep() }

// Publish returns an unguessable URL for a token, to send as X-AIP-Token-Ref.
func (r *References) Publish(ctx context.Context, text string) (string, error) {
	chain, err := r.verifier.Read(ctx, text)
	if err != nil {
		return "", err
	}
	if !r.verifier.own.now().Before(chain.Last().Expires) {
		return "", fault.AIPTokenExpired.Errorf("the token has expired, and would not be served").WithRemedy("Hand over a record as a file.")
	}
	if r.origin.Scheme != "https" {
		return "", fault.RequestInvalid.Errorf("a reference is an https URL, and our url is not one")
	}
	if r.table.Len() >= maxPublished {
		return "", fault.RateLimited.Errorf("%d tokens are published already", maxPublished).WithRemedy("Send the token itself.")
	}
	p := published{rand.Text(), text, chain.Last().Expires}
	return r.origin.String() + ReferencePath + p.ID, r.table.Put(p)
}

// Published returns the token with that id.
func (r *References) Published(id string) (string, bool) {
	if p, ok, _ := r.table.Find(id); ok && r.verifier.own.now().Before(p.ExpiresAt) {
		return p.Token, true
	}
	return "", false
}

func (r *References) publishedID(url string) (string, bool) {
	return strings.CutPrefix(url, r.origin.String()+ReferencePath)
}

// Dereference fetches a token. Nothing is known of its issuer yet, so the
// operator must have named the host: as a peer's endpoint, as an issuer's
// domain, or under token_hosts.
func (r *References) Dereference(ctx context.Context, peers Peers, snapshot *trust.Snapshot, url string) (string, error) {
	o, target, err := origin.Split(url)
	id, ok := strings.CutPrefix(target, ReferencePath)
	if err != nil || o.Scheme != "https" || !ok || !referenceID.MatchString(id) {
		return "", fault.AIPTokenMalformed.Errorf("a reference is https://HOST%sID", ReferencePath)
	}
	ctx, cancel := context.WithTimeout(ctx, fetch.Timeout)
	defer cancel()
	var body []byte
	switch peer := snapshot.ByOrigin(o); {
	case o == r.origin:
		if token, ok := r.Published(id); ok {
			return token, nil
		}
		err = fetch.StatusError(http.StatusNotFound)
	case peer != nil && slices.Contains(peer.Endpoints, o):
		body, err = peers.Get(ctx, peer.Entry.Name, target)
	case peer != nil || slices.Contains(snapshot.Config.TokenHosts, o.Authority):
		body, err = r.network.Get(ctx, snapshot.Config.FetchPolicy(), o.String()+target)
	default:
		return "", fault.AIPTokenMalformed.Errorf("the reference's host %s is not a peer's, or under token_hosts", o.Authority)
	}
	if err != nil {
		return "", fault.AIPTokenMalformed.Errorf("the token at %s cannot be had: %v", o, err) //nolint:errorlint // its code is not the caller's business
	}
	return strings.TrimSpace(string(body)), nil
}
