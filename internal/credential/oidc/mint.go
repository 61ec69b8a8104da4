package oidc

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/cache"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/textfile"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/wire/jws"
	"github.com/parley-agents/parley/keys"
)

const (
	// mintTimeout leaves time to fall back on a pinned key, within the ten seconds that a peer waits.
	mintTimeout                = 6 * time.Second
	mintsPerSecond, mintsBurst = 5, 100
	mintsAtOnce                = 8
)

// A Minter gets our own tokens. It is safe for concurrent use.
type Minter struct {
	network fetch.Network
	now     func() time.Time
	rate    *rate.Limiter
	slots   chan struct{}
	// discovered holds the discovery document for the latest configuration.
	discovered *cache.Cache[*config.Config, *document]

	mu      sync.Mutex
	failure error // of the last attempt
}

// NewMinter returns a Minter that has no token yet.
func NewMinter(network fetch.Network, now func() time.Time) *Minter {
	return &Minter{
		network: network, now: now, rate: rate.NewLimiter(mintsPerSecond, mintsBurst),
		slots: make(chan struct{}, mintsAtOnce), discovered: cache.New[*config.Config, *document](1),
	}
}

// Mint returns a token under cfg.OIDC for the message that b names. root is the sender's key.
func (m *Minter) Mint(ctx context.Context, cfg *config.Config, root keys.Signer, b identity.Binding) (token string, err error) {
	ctx, cancel := context.WithTimeout(ctx, mintTimeout)
	defer cancel()
	if cfg.OIDC.UnsafeTokenFile == "" && !m.rate.AllowN(m.now(), 1) {
		return "", fault.RateLimited.Errorf("more than %d tokens a second were asked of %s", mintsPerSecond, cfg.OIDC.Issuer)
	}
	select {
	case m.slots <- struct{}{}:
		defer func() { <-m.slots }()
	case <-ctx.Done():
		return "", fault.TokenUnavailable.Errorf("%d other tokens are still being minted", mintsAtOnce)
	}
	token, err = m.mint(ctx, cfg, root, bindingsOf(b))
	if err == nil {
		err = checkOwn(cfg.OIDC, token, bindingsOf(b), m.now())
	}
	if err != nil {
		token, err = "", fault.TokenUnavailable.Errorf("%s: %w", cfg.OIDC.Issuer, err)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failure = err
	return token, err
}

// Err returns the error of the last attempt to get a token.
func (m *Minter) Err() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.failure
}

func (m *Minter) mint(ctx context.Context, cfg *config.Config, root keys.Signer, want bindings) (string, error) {
	o := cfg.OIDC
	if o.AudienceBinding {
		want.audience = want.inAudience()
	}
	switch {
	case o.UnsafeTokenFile != "":
		// The platform replaces the file, so it is read each time.
		text, err := textfile.Read(o.UnsafeTokenFile)
		return strings.TrimSpace(string(text)), err
	case len(o.TokenCommand) > 0:
		return runCommand(ctx, o, want)
	}
	return m.requestToken(ctx, cfg, root, want)
}

// checkOwn refuses to send a token that its receiver would reject. Above all it refuses
// one that lacks the bindings, because the receiver could present such a token as its own.
func checkOwn(o *config.OIDC, token string, want bindings, now time.Time) error {
	_, c, err := parse(token)
	if err != nil {
		return err
	}
	if o.UnsafeTokenFile == "" && c.Cnf.JKT == "" && len(c.Audience) > 1 {
		return differs("aud", c.shownAudience(), "one audience, since any other would take it as a bearer token")
	}
	// Only the receiver knows which aliases and audience it accepts.
	anchor := &config.Anchor{Issuer: c.Issuer, AudienceBinding: o.AudienceBinding}
	if o.UnsafeTokenFile != "" && len(c.Audience) > 0 {
		anchor.UnsafeReplayableAudience = c.Audience[0]
	}
	return c.check(anchor, o.Subject, want, now)
}

// runCommand runs token_command. The bindings go in the environment, so that no shell interprets them.
func runCommand(ctx context.Context, o *config.OIDC, want bindings) (string, error) {
	cmd := exec.CommandContext(ctx, o.TokenCommand[0], o.TokenCommand[1:]...) //nolint:gosec // the operator's own
	cmd.Dir, cmd.WaitDelay = o.Dir, time.Second
	cmd.Env = append(os.Environ(), "PARLEY_AUDIENCE="+want.audience, "PARLEY_NONCE="+want.nonce, "PARLEY_JKT="+want.jkt)
	stdout, stderr := &prefixWriter{limit: jws.MaxSize + 2}, &prefixWriter{limit: 200}
	cmd.Stdout, cmd.Stderr = stdout, stderr
	if err := cmd.Run(); ctx.Err() != nil {
		return "", fmt.Errorf("token_command gave no token within %s", mintTimeout)
	} else if err != nil && !errors.Is(err, exec.ErrWaitDelay) {
		return "", fmt.Errorf("token_command: %w: %q", err, withoutTokens(strings.TrimSpace(string(stderr.text))))
	}
	return strings.TrimSpace(string(stdout.text)), nil
}

// withoutTokens cuts a message where a JWT begins.
func withoutTokens(message string) string {
	before, _, _ := strings.Cut(message, "eyJ")
	return before
}

// A prefixWriter keeps the first limit bytes that are written to it.
type prefixWriter struct {
	text  []byte
	limit int
}

func (w *prefixWriter) Write(p []byte) (int, error) {
	w.text = append(w.text, p[:min(len(p), w.limit-len(w.text))]...)
	return len(p), nil
}
