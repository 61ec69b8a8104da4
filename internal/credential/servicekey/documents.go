package servicekey

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/keys"
)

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
