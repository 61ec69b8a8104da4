package config

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/parley-agents/parley/internal/config/yamlfile"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

// maxP2PAddresses in each list leaves `parley id` within a peer's endpoints.
const maxP2PAddresses = 6

// P2P is the libp2p host. Without the section there is none.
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
	return firstOf(yamlfile.At("listen", p.checkListen()), yamlfile.At("announce", p.checkAnnounce()), yamlfile.At("relays", p.checkRelays()))
}

func (p *P2P) checkListen() error {
	for _, text := range p.Listen {
		socket, err := p2paddr.ParseSocket(text)
		if err == nil && !p2paddr.IP(socket).IsValid() {
			err = errors.New("a name belongs under `announce`")
		}
		if err != nil {
			return fmt.Errorf("%.128q: %w", text, err)
		}
	}
	return nil
}

func (p *P2P) checkAnnounce() error {
	for _, text := range p.Announce {
		socket, err := p2paddr.ParseSocket(text)
		if err == nil && !p2paddr.Dialable(socket) {
			err = errors.New("it names no particular address and port")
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
