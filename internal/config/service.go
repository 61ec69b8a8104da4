package config

import (
	"errors"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/origin"
	"github.com/parley-agents/parley/internal/yamlfile"
)

// A Service says how to reach and sign for a server that is not a peer.
type Service struct {
	URL  origin.Origin `yaml:"url"`
	Sign string        `yaml:"sign"`
	// AIP is the aip:web identity that the service must prove before it is sent anything.
	AIP identity.AIP `yaml:"aip"`
}

// Check implements [yamlfile.Checker].
func (s *Service) Check() error {
	if s.URL.IsZero() {
		return errors.New("a service needs a url")
	}
	if !s.AIP.IsZero() {
		if err := checkMutualAuth(s.AIP, s.URL); err != nil {
			return yamlfile.At("aip", err)
		}
	}
	return yamlfile.At("sign", oneOf(s.Sign, "jkt-jwt"))
}
