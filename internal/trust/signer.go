package trust

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
)

func (s builder) addSigner(peer *Peer) error {
	name := cmp.Or(peer.Entry.JKT, peer.Entry.KeyURL)
	if other := s.bySigner[name]; other != nil {
		return fault.PeerConflict.Errorf("%s and %s are the same signer", peer.Entry.Name, other.Entry.Name)
	} else if name != "" {
		s.bySigner[name] = peer
	}
	return nil
}

// BySigner returns the peer with that thumbprint or key URL, or nil.
func (s *Snapshot) BySigner(name string) *Peer { return s.bySigner[name] }

// NamesSigner reports whether the operator wrote an issuer or key URL anywhere.
func (s *Snapshot) NamesSigner(url string) bool {
	return s.bySigner[url] != nil || s.anchors[url] != nil || s.agentIssuers[url] ||
		slices.ContainsFunc(s.Config.Attribution.OperatorAttested, func(entry string) bool {
			subject, ok := strings.CutPrefix(entry, url+":")
			return entry == url || ok && !continuesAsPort(url, subject)
		})
}

var port = regexp.MustCompile(`^\d{1,5}([:/]|$)`)

// Attests returns the kind of entry in operator_attested that an issuer and its subject match, or "".
func (s *Snapshot) Attests(issuer, subject string) string {
	switch list := s.Config.Attribution.OperatorAttested; {
	case slices.Contains(list, issuer+":"+subject) && !continuesAsPort(issuer, subject):
		return "issuer_subject"
	case slices.Contains(list, issuer):
		return "issuer"
	}
	return ""
}

// continuesAsPort reports whether "issuer:subject" reads as another issuer, at a port of the same host.
func continuesAsPort(issuer, subject string) bool {
	return !strings.ContainsAny(strings.TrimPrefix(issuer, "https://"), ":/") && port.MatchString(subject)
}
