package sigkey

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/safetext"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/jwks"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
)

// DirectoryPath is where Web Bot Auth has an origin's keys.
const DirectoryPath = "/.well-known/http-message-signatures-directory"

// A source is where a signer says that its keys are.
type source struct{ scheme, url, document string }

// published finds the key of a jwks_uri or Web Bot Auth signature.
func (r *Resolver) published(ctx context.Context, q Query) (*Key, error) {
	from := source{q.Member.Scheme, q.Member.URL, q.Member.Document}
	if from.scheme == httpsig.SchemeWebBotAuth {
		// The query is not part of the identity, so it must not affect which keys are fetched.
		from.url, _, _ = strings.Cut(from.url, "?")
		if from.document == "directory" {
			from.url = strings.TrimSuffix(strings.TrimSuffix(from.url, DirectoryPath), "/")
		}
	}
	var public keys.PublicKey
	_, found, err := r.sets.get(ctx, q, from, func(d *document) bool {
		i := slices.IndexFunc(d.keys, func(k jwks.Key) bool { return k.ID == q.Member.ID })
		if i >= 0 {
			public = d.keys[i].Key
		}
		return i >= 0 && (q.Failed == "" || q.Failed != public.Thumbprint())
	})
	if err != nil {
		return nil, err
	} else if !found {
		return nil, fault.UnknownKey.Errorf("%s publishes no key %.64q", from.url, q.Member.ID)
	}
	key, err := bound(q, public)
	if err == nil {
		key.ID = from.url
	}
	return key, err
}

// isUsual reports whether s is one of the standard documents at its URL. Only those
// count as named by the operator, because a caller can invent any number of others.
func (s source) isUsual() bool {
	return s.scheme == httpsig.SchemeWebBotAuth || s.scheme == httpsig.SchemeJWKSURI && s.document == AgentDocument
}

var (
	oneSegment = safetext.NewPattern(64, `^\w[\w.-]*$`)
	dotSegment = regexp.MustCompile(`(?i)/(\.|%2e){1,2}([/?;]|$)`)
)

// check accepts only a URL that every parser reads alike, because the URL becomes the caller's name.
func (s source) check() error {
	o, target, err := origin.Split(s.url)
	bareOrigin := s.url == o.String()
	switch {
	case err != nil || o.Scheme != "https" || config.CheckSubject(s.url) != nil || !bareOrigin && s.url != o.String()+target,
		strings.Contains(target, " "), dotSegment.MatchString(target):
		return fmt.Errorf("%.128q is not a plain https URL in lower case", s.url)
	case s.scheme == httpsig.SchemeJWKSURI && (!oneSegment.MatchString(s.document) || strings.Contains(s.url, "?")):
		return fmt.Errorf("dwk %.64q is not one segment of a path, or the id has a query", s.document)
	case s.scheme != httpsig.SchemeWebBotAuth:
		return nil
	case s.document == "directory" && !bareOrigin:
		return fmt.Errorf("the directory %.128q is not an origin", s.url)
	case !slices.Contains([]string{"directory", "jwks_uri", "cimd"}, s.document):
		return fmt.Errorf("the Signature-Agent type %.32q is not supported", s.document)
	}
	return nil
}

func hostOf(url string) string {
	o, _, _ := origin.Split(url)
	return o.Hostname()
}

type metadata struct {
	Issuer   string         `json:"issuer"`
	ClientID string         `json:"client_id"`
	JWKSURI  string         `json:"jwks_uri"`
	JWKS     strictjson.Raw `json:"jwks"`
}

func (s source) read(get func(url string) ([]byte, error), keyHosts []string, now time.Time) (*document, error) {
	if s.scheme != httpsig.SchemeX509 {
		set, err := s.readKeys(get, keyHosts, now)
		return &document{keys: set}, err
	}
	data, err := get(s.url)
	if err != nil {
		return nil, err
	}
	chain, err := parseChain(data)
	return &document{chain: chain}, err
}

// readKeys fetches a source's key set. The set may be on another host only if that host is among keyHosts.
func (s source) readKeys(get func(url string) ([]byte, error), keyHosts []string, now time.Time) (jwks.KeySet, error) {
	m, err := s.metadata(get)
	if err != nil {
		return nil, err
	}
	if m.JWKS == nil {
		if host := hostOf(m.JWKSURI); host != hostOf(s.url) && !slices.Contains(keyHosts, host) {
			return nil, fmt.Errorf("its jwks_uri %.128q is on another host, which is not under signatures.key_hosts", m.JWKSURI)
		}
		if m.JWKS, err = get(m.JWKSURI); err != nil {
			return nil, err
		}
	}
	if s.scheme == httpsig.SchemeWebBotAuth {
		return parseDirectory(m.JWKS, now)
	}
	return jwks.ParseKeySet(m.JWKS)
}

func (s source) metadata(get func(url string) ([]byte, error)) (m metadata, err error) {
	url := s.url
	switch {
	case s.scheme == httpsig.SchemeJWKSURI:
		url = strings.TrimSuffix(url, "/") + "/.well-known/" + s.document
	case s.document == "directory":
		return metadata{JWKSURI: url + DirectoryPath}, nil
	case s.document == "jwks_uri":
		return metadata{JWKSURI: url}, nil
	}
	data, err := get(url)
	if err == nil {
		err = strictjson.Unmarshal(data, &m)
	}
	switch {
	case err != nil:
		return m, err
	case s.scheme == httpsig.SchemeWebBotAuth && m.ClientID != "" && m.ClientID != s.url:
		return m, fmt.Errorf("its client_id is %.128q", m.ClientID)
	case s.scheme == httpsig.SchemeWebBotAuth:
		return m, nil
	case m.Issuer == "":
		return m, fault.IssuerMissing.Errorf("%s names no issuer", url)
	case m.Issuer != s.url:
		return m, fault.IssuerMismatch.Errorf("%s names the issuer %.128q; expected %q", url, m.Issuer, s.url)
	}
	return metadata{JWKSURI: m.JWKSURI}, nil
}

// parseDirectory returns the keys of a Web Bot Auth directory that are valid
// now, with their thumbprints as IDs.
func parseDirectory(data []byte, now time.Time) (jwks.KeySet, error) {
	var directory struct {
		Keys []map[string]any `json:"keys"`
	}
	if err := strictjson.Unmarshal(data, &directory); err != nil {
		return nil, err
	}
	directory.Keys = slices.DeleteFunc(directory.Keys, func(jwk map[string]any) bool {
		delete(jwk, "alg") // a directory spells it as RFC 9421 does, and the signature has it too
		return secondsOf(jwk["nbf"], 0) > now.Unix() || secondsOf(jwk["exp"], now.Unix()+1) <= now.Unix()
	})
	data, err := strictjson.Marshal(directory)
	if err != nil {
		return nil, err
	}
	set, err := jwks.ParseKeySet(data)
	for i := range set {
		set[i].ID = set[i].Key.Thumbprint()
	}
	return set, err
}

// secondsOf reads a time in seconds, or in milliseconds as some deployed directories write it.
func secondsOf(value any, absent int64) int64 {
	n, ok := value.(float64)
	switch {
	case !ok:
		return absent
	case n > 1<<37:
		n /= 1000
	}
	return int64(min(n, 1<<37))
}

const (
	// setLife is the longest time for which a withdrawn key is still accepted.
	setLife = 10 * time.Minute
	// failureLife is how long a failed fetch is remembered.
	failureLife = 10 * time.Second
	// maxSets is the size of each of the two caches.
	maxSets = 512
	// maxUnknownFetches bounds the concurrent fetches for unknown signers.
	maxUnknownFetches = 32
)

var errBusy = fault.RateLimited.Errorf("too many signers that we do not know want their keys fetched")

// keySets caches the keys that signers publish. The signers that the operator has named
// have a cache of their own, so that unknown signers cannot evict their keys.
type keySets struct {
	network        fetch.Network
	named, unknown *jwks.Cache[source, *document]
}

// A document is what a source publishes: a key set, or for x509 a certificate chain.
type document struct {
	keys  jwks.KeySet
	chain []*x509.Certificate
}

func newKeySets(network fetch.Network, now func() time.Time) *keySets {
	// A host may have a private address only if the operator named the signer.
	loadNamed := func(current *trust.Snapshot, from source, now time.Time) (*document, time.Time, error) {
		return load(network, current.Config, from, now, from.url)
	}
	slots := make(chan struct{}, maxUnknownFetches)
	loadUnknown := func(current *trust.Snapshot, from source, now time.Time) (*document, time.Time, error) {
		select {
		case slots <- struct{}{}:
			defer func() { <-slots }()
			return load(network, current.Config, from, now)
		default:
			return nil, now, errBusy
		}
	}
	return &keySets{network, jwks.NewCache(maxSets, now, loadNamed), jwks.NewCache(maxSets, now, loadUnknown)}
}

// load fetches a source's document. Only the hosts of the written URLs, and those under private_hosts, may be private.
func load(network fetch.Network, cfg *config.Config, from source, now time.Time, written ...string) (*document, time.Time, error) {
	if cfg.Offline {
		return nil, now, cache.RememberFailure(errors.New("offline is set"), failureLife)
	}
	get := func(url string) ([]byte, error) {
		return network.Get(context.Background(), cfg.FetchPolicy(written...), url)
	}
	d, err := from.read(get, cfg.Signatures.KeyHosts, now)
	if err != nil {
		return nil, now, cache.RememberFailure(err, failureLife)
	}
	return d, now.Add(setLife), nil
}

// get is [jwks.Cache.Find] for a signer. Each fetch that an unknown signer asks for is rate-limited.
func (s *keySets) get(ctx context.Context, q Query, from source, wanted func(*document) bool) (*document, bool, error) {
	documents, named := s.unknown, from.isUsual() && q.Trust.NamesSigner(from.url)
	if named {
		documents = s.named
	}
	d, found, err := documents.Find(ctx, q.Trust, from, wanted, func() error {
		if err := from.check(); err != nil {
			return fault.InvalidKey.Errorf("%w", err)
		}
		if !named && !q.MayFetch() {
			return errBusy
		}
		return nil
	})
	if _, coded := errors.AsType[*fault.Error](err); err != nil && !coded {
		err = fault.InvalidKey.Errorf("the keys of %.200q cannot be had: %w", from.url, err)
	}
	return d, found, err
}
