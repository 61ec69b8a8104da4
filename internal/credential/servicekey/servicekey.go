// Package servicekey holds the keys by which outside services know this agent, and
// issues the AAuth agent tokens that name them.
//
// Each signing profile has its own Ed25519 key, derived from the identity. These keys
// survive a rotation of the root key, and using them needs no TPM. Start with [Set].
package servicekey

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
)

const (
	agentTokenLife   = time.Hour
	neotomaTokenLife = 5 * time.Minute
	maxAgentTokens   = 32
)

// A Set is the keys of all profiles. It is safe for concurrent use.
type Set struct {
	keys   *keystore.Current
	origin origin.Origin
	now    func() time.Time
	// byProfile has a key for each profile that needs one. The key of aauth signs tokens, and no request.
	byProfile map[string]*keys.PrivateKey
	tokens    cache.Group[tokenKind, *keystore.RequestKey]
}

type tokenKind struct {
	root     identity.AID
	profile  string
	attested bool
	issuer   origin.Origin
}

// New derives the keys of the daemon at a public origin.
func New(current *keystore.Current, public origin.Origin, now func() time.Time) (s *Set, err error) {
	s = &Set{keys: current, origin: public, now: now, byProfile: map[string]*keys.PrivateKey{}, tokens: cache.NewGroup[tokenKind, *keystore.RequestKey](maxAgentTokens, now)}
	for _, profile := range []string{config.SignHWK, config.SignJWKSURI, config.SignAAuth, config.SignNeotoma, config.SignWebBotAuth, config.SignTenant} {
		// Services have registered these keys, so the label can never change.
		if s.byProfile[profile], err = current.Load().Derive([]byte("parley http signatures: " + profile)); err != nil {
			return nil, err
		}
	}
	return s, nil
}

// Signer returns the key of a profile, or nil if the profile has none.
func (s *Set) Signer(profile string) *keys.PrivateKey { return s.byProfile[profile] }

// KnownKey returns the long-lived key behind our signatures for a service.
func (s *Set) KnownKey(service *config.Service) keys.PublicKey {
	if key := s.byProfile[service.Profile()]; key != nil && !service.Attest && service.Provider.IsZero() {
		return key.Public()
	}
	return s.keys.Load().AID.Key()
}

// AgentName returns the iss and sub of the agent tokens that we issue under a name.
func (s *Set) AgentName(cfg *config.Config, name string) (issuer, subject string) {
	o := cmp.Or(cfg.KeyOrigin(), s.origin)
	return o.String(), "aauth:" + name + "@" + o.Hostname()
}

func (s *Set) grant(cfg *config.Config, name string, key keys.PublicKey, life time.Duration) sigkey.AgentGrant {
	issuer, subject := s.AgentName(cfg, name)
	return sigkey.AgentGrant{
		Binding: attest.Binding{Key: key, Issuer: issuer, Subject: subject, IssuedAt: s.now().Unix()},
		Life:    life, Published: !cfg.KeyOrigin().IsZero(),
	}
}

// IssueAgentToken states, as a provider, that key signs for the agent of that name.
func (s *Set) IssueAgentToken(cfg *config.Config, name string, key keys.PublicKey, life time.Duration) (string, error) {
	return s.grant(cfg, name, key, life).Sign(s.byProfile[config.SignAAuth])
}

// AgentToken returns a token that we issued to ourselves, with the key that it names.
// It is for a service whose profile is aauth or neotoma.
func (s *Set) AgentToken(ctx context.Context, cfg *config.Config, service *config.Service) (*keystore.RequestKey, error) {
	own := s.keys.Load()
	kind := tokenKind{own.AID, service.Sign, service.Attest, cfg.KeyOrigin()}
	return s.tokens.Of(kind, func(now time.Time) (*keystore.RequestKey, time.Time, error) {
		if kind.profile == config.SignNeotoma {
			key, err := s.signNeotomaToken(cfg, own, kind.attested)
			return key, now.Add(neotomaTokenLife), err
		}
		key, err := keys.Generate(keys.Ed25519)
		if err != nil {
			return nil, now, err
		}
		jwt, err := s.IssueAgentToken(cfg, own.Name, key.Public(), agentTokenLife)
		return &keystore.RequestKey{Signer: key, JWT: jwt}, now.Add(agentTokenLife), err
	}).Get(ctx)
}

// signNeotomaToken uses one key for both the token and the requests, as Neotoma expects.
func (s *Set) signNeotomaToken(cfg *config.Config, own *keystore.Keys, attested bool) (_ *keystore.RequestKey, err error) {
	var key keys.Signer = s.byProfile[config.SignNeotoma]
	if attested {
		key = own.Root
	}
	grant := s.grant(cfg, own.Name, key.Public(), neotomaTokenLife)
	if attested {
		if grant.Attestation, err = own.Certify(grant.Binding); err != nil {
			return nil, err
		} else if grant.Attestation == nil {
			return nil, fault.ConfigInvalid.Errorf("the service has `attest`, and the root key has no attestation").
				WithRemedy("Keep the key in a TPM and run `parley key attest`, or leave `attest` out.")
		}
	}
	jwt, err := grant.Sign(key)
	return &keystore.RequestKey{Signer: key, JWT: jwt}, err
}

// Where AAuth's verifiers find our keys.
const (
	AgentMetadataPath = "/.well-known/" + sigkey.AgentDocument
	AgentKeySetPath   = "/.well-known/aauth-jwks.json"
)

const (
	directoryType = "application/http-message-signatures-directory+json"
	directoryTag  = "http-message-signatures-directory"
	// directoryLife outlasts the day for which a verifier may keep its copy.
	directoryLife = 25 * time.Hour
)

// Backdate is subtracted from `created` for verifiers that reject a signature from a clock that is ahead.
const Backdate = 5 * time.Second

// DocumentPaths are the paths for which [Set.Document] can return a document.
var DocumentPaths = []string{AgentMetadataPath, AgentKeySetPath, sigkey.DirectoryPath}

// Document returns the key set or metadata at path, or nil if the
// configuration has no use for one there.
func (s *Set) Document(cfg *config.Config, path string) []byte {
	at := cfg.KeyOrigin()
	if at.IsZero() || !slices.Contains(DocumentPaths, path) {
		return nil
	}
	if path == sigkey.DirectoryPath {
		if !slices.ContainsFunc(cfg.Services, func(s config.Service) bool { return s.Sign == config.SignWebBotAuth }) {
			return nil
		}
		// Verifiers disagree on how a directory spells alg, and none needs it.
		return keySet([]keys.PublicKey{s.byProfile[config.SignWebBotAuth].Public()}, false)
	}
	switch published := s.agentKeys(cfg); {
	case published == nil:
		return nil
	case path == AgentKeySetPath:
		return keySet(published, true)
	}
	return fmt.Appendf(nil, `{"issuer":%q,"jwks_uri":%q,"name":%q}`, at, at.String()+AgentKeySetPath, s.keys.Load().Name)
}

// agentKeys returns the keys that sign our agent tokens, and our requests under jwks_uri.
func (s *Set) agentKeys(cfg *config.Config) (published []keys.PublicKey) {
	if cfg.AgentProvider != nil {
		published = append(published, s.byProfile[config.SignAAuth].Public())
	}
	for _, service := range cfg.Services {
		discovered := service.Sign == config.SignJWKSURI || service.Sign == config.SignNeotoma || service.Sign == config.SignAAuth && service.Provider.IsZero()
		if key := s.KnownKey(&service); discovered && !slices.Contains(published, key) {
			published = append(published, key)
		}
	}
	return published
}

func keySet(published []keys.PublicKey, withAlg bool) []byte {
	var jwks []string
	for _, key := range published {
		jwk := key.JWK()
		if withAlg {
			jwk, _ = key.MarshalJSON() // fails only for the zero key
		}
		jwks = append(jwks, fmt.Sprintf(`{"kid":%q,"use":"sig",%s`, key.Thumbprint(), jwk[1:]))
	}
	return []byte(`{"keys":[` + strings.Join(jwks, ",") + `]}`)
}

// SignDirectory signs a reply that holds the Web Bot Auth directory. The signature
// covers our own origin, whatever Host says, so that no other origin can claim the key.
func (s *Set) SignDirectory(cfg *config.Config, reply http.Header, directory []byte) error {
	at, key, now := cfg.KeyOrigin(), s.byProfile[config.SignWebBotAuth], s.now()
	reply.Set("Content-Type", directoryType)
	reply.Set("Content-Digest", httpsig.ContentDigest(sha256.Sum256(directory)))
	return httpsig.SignResponse(reply, &httpsig.Request{Scheme: at.Scheme, Authority: at.Authority}, key, httpsig.Params{
		Components: []string{"@authority;req", "content-digest"}, Created: now.Add(-Backdate), Expires: now.Add(directoryLife),
		KeyID: key.Public().Thumbprint(), Alg: "ed25519", Tag: directoryTag,
	})
}
