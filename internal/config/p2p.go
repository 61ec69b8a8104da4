package config

import (
	"errors"
	"fmt"
	"net/netip"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/parley-agents/parley/internal/config/yamlfile"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

// maxP2PAddresses bounds each list, so that what `parley id` prints fits the limit on a peer's endpoints.
const maxP2PAddresses = 6

// P2P configures the libp2p host, which runs only if the section is present. It converts to p2p.Settings.
type P2P struct {
	Listen []string `yaml:"listen"`
	// Announce is published in place of Listen.
	Announce  []string       `yaml:"announce"`
	Relays    []p2paddr.Addr `yaml:"relays"`
	NeverDial []netip.Prefix `yaml:"never_dial"`
	MDNS      bool           `yaml:"mdns"`
}

// Check implements [yamlfile.Checker].
func (p *P2P) Check() error {
	if max(len(p.Listen), len(p.Announce), len(p.Relays)) > maxP2PAddresses {
		return fmt.Errorf("listen, announce and relays have at most %d addresses each", maxP2PAddresses)
	}
	listen := checkSockets(p.Listen, func(s ma.Multiaddr) bool { return p2paddr.IP(s).IsValid() }, "a name belongs under `announce`")
	announce := checkSockets(p.Announce, p2paddr.Dialable, "it names no particular address and port")
	return firstOf(yamlfile.At("listen", listen), yamlfile.At("announce", announce), yamlfile.At("relays", p.checkRelays()))
}

// checkSockets parses each socket address, and fails with the reason unless it is usable.
func checkSockets(list []string, usable func(ma.Multiaddr) bool, reason string) error {
	for _, text := range list {
		socket, err := p2paddr.ParseSocket(text)
		if err == nil && !usable(socket) {
			err = errors.New(reason)
		}
		if err != nil {
			return fmt.Errorf("%.128q: %w", text, err)
		}
	}
	return nil
}

func (p *P2P) checkRelays() error {
	for _, relay := range p.Relays {
		if relay.Relay != "" {
			return errors.New("a relay is not reached through another; copy what `parley relay` prints")
		}
	}
	return nil
}
