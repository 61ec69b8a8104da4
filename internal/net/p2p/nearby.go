package p2p

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/net/mdns"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

const (
	// nearbyWait is what a dial gives the local network to answer.
	nearbyWait = 500 * time.Millisecond
	maxFound   = 256
	// advertPurpose keeps an advert's signature from being good for anything else.
	advertPurpose = "parley advert 1\n"
)

// An Advert is what an agent on the local network says of itself. The host key
// in its addresses has signed it; nothing proves its name or its AID.
type Advert struct {
	Name      string         `json:"name"`
	AID       identity.AID   `json:"aid"`
	Endpoints []p2paddr.Addr `json:"endpoints"`
}

// advert returns our advert, for the network in which we have the address local.
func (n *node) advert(local netip.Addr) []string {
	ctx, cancel := context.WithTimeout(n.life, nearbyWait)
	defer cancel()
	cert, err := n.Certificate(ctx)
	if err != nil {
		return nil
	}
	var addrs []string
	for _, socket := range n.sockets() {
		if ip := p2paddr.IP(socket); ip == local || ip == netip.IPv4Unspecified() {
			addrs = append(addrs, "addr="+p2paddr.Addr{Socket: p2paddr.WithIP(socket, local), Host: n.ID()}.String())
		}
	}
	text := append([]string{"name=" + n.Name, "aid=" + cert.Leaf.Issuer.CommonName}, addrs...)
	signature, err := n.key.Sign(advertSigned(text))
	if err != nil || len(addrs) == 0 {
		return nil
	}
	return append(text, "sig="+b64.Encode(signature))
}

func advertSigned(text []string) []byte { return []byte(advertPurpose + strings.Join(text, "\n")) }

// readAdvert verifies an advert. It accepts only the sender's own addresses, so that a replayed advert cannot
// point at a third machine.
func readAdvert(sender netip.Addr, text []string) (a Advert, ok bool) {
	if len(text) < 4 || len(text) > 3+maxDirect {
		return Advert{}, false
	}
	signed := text[:len(text)-1]
	aid, errAID := identity.ParseAID(strings.TrimPrefix(text[1], "aid="))
	signature, errSignature := b64.Decode(strings.TrimPrefix(text[len(signed)], "sig="))
	a = Advert{Name: strings.TrimPrefix(text[0], "name="), AID: aid}
	if errAID != nil || errSignature != nil || origin.CheckName(a.Name) != nil {
		return Advert{}, false
	}
	for _, field := range signed[2:] {
		addr, err := p2paddr.Parse(strings.TrimPrefix(field, "addr="))
		a.Endpoints = append(a.Endpoints, addr)
		if err != nil || addr.Relay != "" || p2paddr.IP(addr.Socket) != sender || addr.Host != a.Endpoints[0].Host {
			return Advert{}, false
		}
	}
	key, err := a.Endpoints[0].Host.ExtractPublicKey()
	if err != nil {
		return Advert{}, false
	}
	if ok, err := key.Verify(advertSigned(signed), signature); err != nil || !ok {
		return Advert{}, false
	}
	return a, true
}

// Find returns the agents on the local network that answer before ctx ends.
func Find(ctx context.Context) ([]Advert, error) {
	found := []Advert{}
	err := mdns.Ask(ctx, func(sender netip.Addr, text []string) (more bool) {
		a, ok := readAdvert(sender, text)
		if ok && !slices.ContainsFunc(found, func(b Advert) bool { return b.Endpoints[0].Host == a.Endpoints[0].Host }) {
			found = append(found, a)
		}
		return len(found) < maxFound
	})
	slices.SortFunc(found, func(a, b Advert) int { return strings.Compare(a.Name, b.Name) })
	return found, err
}

// nearby asks the local network for the current addresses of a pinned host.
func (h *Host) nearby(ctx context.Context, id peer.ID) (addrs []p2paddr.Addr) {
	if !h.Settings.MDNS {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, nearbyWait)
	defer cancel()
	_ = mdns.Ask(ctx, func(sender netip.Addr, text []string) (more bool) {
		if a, ok := readAdvert(sender, text); ok && a.Endpoints[0].Host == id {
			addrs = a.Endpoints
		}
		return addrs == nil
	})
	return addrs
}
