package daemon

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
)

// advisory lists the parts whose problems stop no call, and so leave the daemon ready.
var advisory = []string{"reload", "settings change", "sweep", "revocation notices", "agent token", "key attestation"}

// problems holds the current failure of each part of the daemon, and tells the
// operator of each new one. It is safe for concurrent use.
type problems struct {
	logger hclog.Logger

	mu     sync.Mutex
	byPart map[string]error
}

func newProblems(logger hclog.Logger) *problems {
	return &problems{logger: logger, byPart: map[string]error{}}
}

// report records a part's problem, or with nil that it has none.
func (p *problems) report(part string, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil || errors.Is(err, context.Canceled) {
		delete(p.byPart, part)
		return
	}
	if old := p.byPart[part]; old == nil || old.Error() != err.Error() {
		p.logger.Error(part+" failed", "error", err)
	}
	p.byPart[part] = err
}

// list returns the problems in the order of their parts' names, except those of the parts to skip.
func (p *problems) list(skip ...string) (list []error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, part := range slices.Sorted(maps.Keys(p.byPart)) {
		if !slices.Contains(skip, part) {
			list = append(list, p.byPart[part])
		}
	}
	return list
}

// reloaded records the outcome of a reload.
func (p *problems) reloaded(cfg *config.Config, err error) {
	p.report("reload", err)
	if err == nil {
		p.logger.Info("reloaded")
		p.warnOfConfig(cfg)
	}
}

// warn tells the operator of a likely mistake that stops no call.
func (p *problems) warn(err error) {
	warning := fault.From(err)
	p.logger.Warn(warning.Reason(), "code", string(warning.Code), "remedy", warning.Remedy())
}

func (p *problems) warnOfConfig(cfg *config.Config) {
	for _, warning := range cfg.Warnings() {
		p.warn(warning)
	}
	if err := cfg.CheckUsable(); err != nil {
		p.warn(err)
	}
}
