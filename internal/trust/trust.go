// Package trust says whom the daemon trusts at this moment, and what each peer may do.
//
// Start with [Snapshot], which joins the configuration with the peers, and with
// [Current], which holds the Snapshot in force. Package reload keeps that up to date.
package trust

import (
	"cmp"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/config/route"
	"github.com/parley-agents/parley/internal/wire/aitp"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/keys"
)

// maxOffersSize limits the capabilities on offer, so that the Manifest fits in a
// handshake message and a TCT that grants them all fits in a request's headers.
const maxOffersSize = 16 << 10

// neverGranted is a capability that AITP never grants in a handshake. If we offered it,
// the TCT of a peer that is allowed it would always look outdated.
const neverGranted = "aitp.attestation"

// A Peer is a trusted agent. Its Allow list is its ceiling.
type Peer struct {
	Entry config.Peer
	// AID is zero for an OIDC peer and for a peer that speaks no AITP.
	// AIP is zero if the peer's AIP identity is not known.
	AID identity.AID
	AIP identity.AIP
	// Endpoints and Multiaddrs are Entry.Endpoints, by kind.
	Endpoints  []origin.Origin
	Multiaddrs []p2paddr.Addr
	// InConfig marks a peer of parley.yaml, which `parley peer` cannot change.
	InConfig bool
	// Pin is the key that the operator wrote. AID differs from it once the peer has rotated.
	Pin keys.PublicKey
	// Anchor is the trust anchor of an OIDC peer's issuer.
	Anchor *config.Anchor
	former []keys.PublicKey
}

// Version returns the one revision of AITP that p speaks. A nil Peer has the default.
func (p *Peer) Version() string {
	if p == nil || p.Entry.AITP == "" {
		return aitp.Version
	}
	return "aitp/" + p.Entry.AITP
}

// A Snapshot is the configuration and the peers together. It never changes, so
// one request sees one state.
type Snapshot struct {
	Config *config.Config
	Routes *route.Table
	// Offers is the Manifest's offered_capabilities.
	Offers []string

	// added and successors are what it was built from, besides Config.
	added      []config.Peer
	successors Successors

	byName      map[string]*Peer
	byFormerKey map[keys.PublicKey]*Peer
	byKey       map[keys.PublicKey]*Peer
	byAIP       map[identity.AIP]*Peer
	byOrigin    map[origin.Origin]*Peer
	bySigner    map[string]*Peer
	// agentIssuers are those of peers whose subjects are AAuth's.
	agentIssuers map[string]bool
	bySubject    map[subject]*Peer
	anchors      map[string]*config.Anchor
	// subjects has the patterns that each issuer is trusted for.
	subjects map[string][]string
}

// Build joins the configured peers and the added ones, for the agent self.
func Build(cfg *config.Config, added []config.Peer, self identity.AID) (*Snapshot, error) {
	return build(cfg, added, nil, self)
}

func build(cfg *config.Config, added []config.Peer, successors Successors, self identity.AID) (*Snapshot, error) {
	s := &Snapshot{
		Config: cfg, Routes: route.NewTable(cfg.Routes), added: added, successors: successors,
		byName: map[string]*Peer{}, byKey: map[keys.PublicKey]*Peer{},
		byAIP: map[identity.AIP]*Peer{}, byOrigin: map[origin.Origin]*Peer{}, byFormerKey: map[keys.PublicKey]*Peer{},
		bySigner: map[string]*Peer{}, agentIssuers: map[string]bool{},
		bySubject: map[subject]*Peer{}, anchors: map[string]*config.Anchor{}, subjects: map[string][]string{},
	}
	for i, anchor := range cfg.TrustAnchors {
		s.anchors[anchor.Issuer] = &cfg.TrustAnchors[i]
	}
	offers := append([]string{capability.Peer}, cfg.Offers...)
	for i, entry := range slices.Concat(cfg.Peers, added) {
		peer, err := parsePeer(entry)
		if err != nil {
			return nil, fault.ConfigInvalid.Errorf("peer %s: %w", entry.Name, err)
		}
		peer.InConfig, peer.Pin = i < len(cfg.Peers), peer.AID.Key()
		if len(successors) > 0 && !peer.AID.IsZero() {
			peer.follow(successors[peer.Pin.Thumbprint()])
		}
		if err := (builder{s}).add(peer, self); err != nil {
			return nil, err
		}
		if cfg.Offers == nil {
			offers = append(offers, entry.Allow...)
		}
	}
	offers = slices.DeleteFunc(offers, func(c string) bool { return c == neverGranted })
	s.Offers = slices.Clone(capability.Sorted(offers))
	if len(strings.Join(s.Offers, `","`)) > maxOffersSize {
		return nil, fault.ConfigInvalid.Errorf("the capabilities on offer take more than %d KiB", maxOffersSize>>10).
			WithRemedy("Allow prefixes such as `tool:*`, or state a shorter list under `offers`.")
	}
	return s, nil
}

func parsePeer(entry config.Peer) (peer *Peer, err error) {
	peer = &Peer{Entry: entry}
	if entry.AID != "" {
		if peer.AID, err = identity.ParseAID(entry.AID); err != nil {
			return nil, err
		}
		peer.AIP, _ = identity.NewAIP(peer.AID.Key()) // a P-256 key has none
	}
	if entry.AIP != "" {
		if peer.AIP, err = identity.ParseAIP(entry.AIP); err != nil {
			return nil, err
		}
	}
	for _, endpoint := range entry.Endpoints {
		if err := peer.addEndpoint(endpoint); err != nil {
			return nil, err
		}
	}
	return peer, nil
}

func (p *Peer) addEndpoint(endpoint string) error {
	if p2paddr.Is(endpoint) {
		addr, err := p2paddr.Parse(endpoint)
		p.Multiaddrs = append(p.Multiaddrs, addr)
		return err
	}
	o, err := origin.Parse(endpoint)
	p.Endpoints = append(p.Endpoints, o)
	return err
}

// A builder fills the indexes of a Snapshot that nobody else can see yet.
type builder struct{ *Snapshot }

func (s builder) add(peer *Peer, self identity.AID) error {
	name, key := peer.Entry.Name, peer.AID.Key()
	switch {
	case key == self.Key() && !self.IsZero():
		return fault.PeerConflict.Errorf("the AID given for %s is this agent's own", name).
			WithRemedy("Run the line from `parley id` on the other agent's side, with its home.")
	case s.byName[name] != nil && s.byName[name].InConfig:
		return fault.PeerConflict.Errorf("the configuration file already has a peer named %s", name).
			WithRemedy("Change that peer in the file, or choose another name.")
	case s.byName[name] != nil:
		return fault.PeerConflict.Errorf("two peers are named %s", name)
	case s.byKey[key] != nil:
		return fault.PeerConflict.Errorf("the key of %s is already pinned as %s", name, s.byKey[key].Entry.Name).
			WithRemedy("Use that name, or run `parley peer remove %s` first.", s.byKey[key].Entry.Name)
	case s.byAIP[peer.AIP] != nil:
		return fault.PeerConflict.Errorf("%s and %s have the same AIP identifier", name, s.byAIP[peer.AIP].Entry.Name)
	}
	s.index(peer)
	return cmp.Or(s.addSubjects(peer), s.addSigner(peer))
}

func (s builder) index(peer *Peer) {
	s.byName[peer.Entry.Name] = peer
	if !peer.AID.IsZero() {
		s.byKey[peer.AID.Key()] = peer
	}
	for _, key := range peer.former {
		s.byFormerKey[key] = peer
	}
	if !peer.AIP.IsZero() {
		s.byAIP[peer.AIP] = peer
	}
	if domain, _, err := origin.Split(peer.AIP.DocumentURL()); err == nil && s.byOrigin[domain] == nil {
		s.byOrigin[domain] = peer
	}
	for _, endpoint := range peer.Endpoints {
		s.byOrigin[endpoint] = peer
	}
}

// ByAIP returns the peer with that AIP identity, or nil.
func (s *Snapshot) ByAIP(id identity.AIP) *Peer { return s.byAIP[id] }

// ByOrigin returns a peer that has that endpoint, or its AIP document there, or nil.
func (s *Snapshot) ByOrigin(o origin.Origin) *Peer { return s.byOrigin[o] }

// ByName returns the peer of that name, or nil.
func (s *Snapshot) ByName(name string) *Peer { return s.byName[name] }

// Pinned returns the peer with that root key, or nil.
func (s *Snapshot) Pinned(key keys.PublicKey) *Peer { return s.byKey[key] }

// Len returns the number of peers.
func (s *Snapshot) Len() int { return len(s.byName) }

// Peers returns all peers, by name.
func (s *Snapshot) Peers() []*Peer {
	return slices.SortedFunc(maps.Values(s.byName), func(a, b *Peer) int { return strings.Compare(a.Entry.Name, b.Entry.Name) })
}

// Grantable returns what a handshake would give the peer now, if it asked for all.
func (s *Snapshot) Grantable(peer *Peer) []string {
	var grants []string
	for _, allowed := range peer.Entry.Allow {
		prefix, wild := strings.CutSuffix(allowed, "*")
		i, _ := slices.BinarySearch(s.Offers, prefix)
		for ; i < len(s.Offers) && (s.Offers[i] == allowed || wild && strings.HasPrefix(s.Offers[i], prefix)); i++ {
			grants = append(grants, s.Offers[i])
		}
	}
	return grants
}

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
