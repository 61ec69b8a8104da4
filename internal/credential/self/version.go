package self

import (
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/keys"
)

// query01 asks for a document at aitp/0.1. A well-known path has room for one
// revision, and a request for it does not say who is asking.
const query01 = "aitp=0.1"

// Query returns the query that selects a revision at a well-known path.
func Query(version string) string {
	if version == aitp.Version01 {
		return query01
	}
	return ""
}

// VersionAsked is the inverse of [Query]. Any other query asks for the default.
func VersionAsked(query string) string {
	if query == query01 {
		return aitp.Version01
	}
	return aitp.Version
}

// checkSpeaks comes before any signature, so that a stranger cannot have the
// root key sign, again and again, a document that will be thrown away.
func (g *Generation) checkSpeaks(version string) error {
	if version == aitp.Version01 && g.AID.Key().Algorithm() != keys.Ed25519 {
		return fault.UnknownVersion.Errorf("%s has Ed25519 keys only, and our root key is not one", version).
			WithRemedy("Upgrade the peer to %s, or reach it from an agent with an Ed25519 root key.", aitp.Version)
	}
	return nil
}
