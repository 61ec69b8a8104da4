package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/parley-agents/parley/internal/config/yamlfile"
)

var thumbprintForm = regexp.MustCompile(`^[\w-]{43}$`)

// checkSigner is for a peer that signs its calls and shakes no hands.
func (p *Peer) checkSigner() error {
	if p.JKT == "" && p.KeyURL == "" {
		return nil
	}
	switch p.JKT = strings.TrimPrefix(unpaste(p.JKT), "urn:jkt:sha-256:"); {
	case p.JKT != "" && p.KeyURL != "" || p.AID != "" || p.Issuer != "":
		return errors.New("a peer is known by one of aid, issuer, jkt and key_url")
	case p.KeyURL != "":
		return yamlfile.At("key_url", checkIssuer(p.KeyURL))
	case !thumbprintForm.MatchString(p.JKT):
		return yamlfile.At("jkt", fmt.Errorf("%.64q is not a thumbprint of 43 characters", p.JKT))
	}
	return nil
}
