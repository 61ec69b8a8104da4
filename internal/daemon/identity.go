package daemon

import (
	"cmp"
	"errors"
	"os"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/localapi"
)

// DefaultName returns the machine's name if that is a valid name for a peer, and otherwise "agent".
func DefaultName() string {
	host, _ := os.Hostname()
	name, _, _ := strings.Cut(strings.ToLower(host), ".")
	if origin.CheckName(name) != nil {
		return "agent"
	}
	return name
}

// openIdentity opens the home's identity, and in a new home makes one.
func openIdentity(opts Options, cfg *config.Config) (*keystore.Identity, error) {
	id, err := keystore.In(opts.Home).Identity()
	if errors.Is(err, fault.NoIdentity) {
		if id, err = keystore.In(opts.Home).GenerateIdentity(cmp.Or(cfg.Name, DefaultName()), keystore.KeySpec{}); err == nil {
			opts.Logger.Info("made a new identity", "home", string(opts.Home))
		}
	}
	if err != nil {
		return nil, err
	}
	return id, rename(id, cfg)
}

// rename gives an identity the names that the configuration has for it.
func rename(id *keystore.Identity, cfg *config.Config) error {
	if _, isKey := cfg.AIP.Key(); isKey && cfg.AIP != id.AIP {
		return fault.ConfigInvalid.Errorf("aip: %s is another agent's key", cfg.AIP).WithRemedy("Write an aip:web identifier, or leave `aip` out.")
	}
	id.Name, id.AIP = cmp.Or(cfg.Name, id.Name), cmp.Or(cfg.AIP, id.AIP)
	return nil
}

func describe(id *keystore.Identity, public origin.Origin) localapi.Identity {
	described := localapi.Identity{
		Name: id.Name, AID: id.AID.String(), AIP: id.AIP.String(), JKT: id.AID.Key().Thumbprint(), Key: id.Kind,
		Endpoints: []string{},
	}
	if !public.IsZero() {
		described.Endpoints = append(described.Endpoints, public.String())
	}
	return described
}
