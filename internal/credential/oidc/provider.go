package oidc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/jwks"
	"github.com/parley-agents/parley/internal/net/fetch"
)

// A provider is where an issuer's documents are fetched.
type provider struct {
	network fetch.Network
	cfg     *config.Config
	anchor  *config.Anchor
}

// get fetches a URL. Its host may be private only if the operator wrote it, and not if the provider named it.
func (p provider) get(ctx context.Context, url string) ([]byte, error) {
	if p.cfg.Offline {
		return nil, errors.New("offline is set, so nothing is fetched; write the issuer's keys, or its token_endpoint")
	}
	body, err := p.network.Get(ctx, p.cfg.FetchPolicy(p.anchor.Issuer, p.anchor.DiscoveryURL, p.anchor.JWKSURI), url)
	if err != nil {
		return nil, fmt.Errorf("%.200s: %w", url, err)
	}
	return body, nil
}

func (p provider) wellKnown(name string) string {
	return strings.TrimSuffix(p.anchor.Issuer, "/") + "/.well-known/" + name
}

// A document is what we read of OIDC's discovery document, or of aitp-keys.
type document struct {
	Issuer        string   `json:"issuer"`
	JWKSURI       string   `json:"jwks_uri"`
	TokenEndpoint string   `json:"token_endpoint"`
	AuthMethods   []string `json:"token_endpoint_auth_methods_supported"`

	Keys      []strictjson.Raw `json:"keys"`
	ExpiresAt int64            `json:"expires_at"`

	raw []byte
}

func (p provider) document(ctx context.Context, url string) (*document, error) {
	raw, err := p.get(ctx, url)
	if err != nil {
		return nil, err
	}
	d, err := parseDocument(raw, p.anchor)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", url, err)
	}
	return d, nil
}

func parseDocument(raw []byte, anchor *config.Anchor) (*document, error) {
	d := &document{raw: raw}
	if err := strictjson.Unmarshal(raw, d); err != nil {
		return nil, err
	}
	if d.Issuer != anchor.Issuer && !slices.Contains(anchor.Aliases, d.Issuer) {
		return nil, fmt.Errorf("it names the issuer %.128q; expected %q", d.Issuer, anchor.Issuer)
	}
	return d, nil
}

func (p provider) discover(ctx context.Context) (*document, error) {
	return p.document(ctx, cmp.Or(p.anchor.DiscoveryURL, p.wellKnown("openid-configuration")))
}

// keys fetches the issuer's keys, and returns how long they may be used if no later fetch
// succeeds. It tries the aitp-keys document only if there is no valid discovery document.
func (p provider) keys(ctx context.Context, now time.Time) (jwks.KeySet, time.Duration, error) {
	url := p.anchor.JWKSURI
	if url == "" {
		d, err := p.discover(ctx)
		if err == nil && d.JWKSURI == "" {
			err = errors.New("its discovery document has no jwks_uri")
		}
		if err != nil {
			if d, errOther := p.document(ctx, p.wellKnown("aitp-keys")); errOther == nil {
				return d.aitpKeys(now)
			}
			return nil, 0, err
		}
		url = d.JWKSURI
	}
	raw, err := p.get(ctx, url)
	if err != nil {
		return nil, 0, err
	}
	set, err := jwks.ParseKeySet(raw)
	if err != nil {
		return nil, 0, fmt.Errorf("%.200s: %w", url, err)
	}
	return set, maxOutage, nil
}

// aitpKeys reads keys that are JWKs, or are written as in a trust anchor.
func (d *document) aitpKeys(now time.Time) (jwks.KeySet, time.Duration, error) {
	if d.ExpiresAt <= now.Unix() {
		return nil, 0, errors.New("aitp-keys has expired")
	}
	set, err := jwks.ParseKeySet(d.raw)
	for _, raw := range d.Keys[:min(len(d.Keys), 16)] {
		var key config.AnchorKey
		if raw.Kind() == '"' && strictjson.Unmarshal(raw, &key) == nil {
			set, err = append(set, jwks.Key{Key: key.Key}), nil
		}
	}
	return set, time.Duration(min(d.ExpiresAt-now.Unix(), int64(maxOutage.Seconds()))) * time.Second, err
}
