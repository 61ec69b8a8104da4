package daemon

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/resolve"
	"github.com/parley-agents/parley/internal/inbound/pending"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/redisreplay"
	"github.com/parley-agents/parley/internal/state/redisstore"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/state/statefile"
	"github.com/parley-agents/parley/internal/state/store"
	"github.com/parley-agents/parley/internal/trust"
)

// syncsPerTick is how often a replica reads what the others have written.
const syncsPerTick = 5

// state is where a daemon keeps its records: in the home alone, or also in Redis.
type state struct {
	db   *store.DB
	seen replay.Claimer
	// redis and pending are nil without Redis.
	redis   *redisstore.Redis
	pending *pending.Shared
}

func openState(life *lifecycle, opts Options, id *keystore.Identity, settings func() *config.Config) (s state, err error) {
	var remote store.Remote
	if cfg := settings(); cfg.Store.Address != "" {
		secret, err := id.Derive([]byte("parley replicas"))
		if err != nil {
			return s, err
		}
		if s.redis, err = redisstore.Open(redisstore.Options{Server: cfg.Store, Roots: cfg.Roots, Secret: secret.Seed(), Now: opts.Now}); err != nil {
			return s, err
		}
		life.closeOnStop(s.redis)
		remote = redisstore.NewRows(s.redis, func(n int) {
			opts.Logger.Error("deleted rows that no replica wrote; find out who can write to Redis", "rows", n)
		})
	}
	if s.db, err = store.Open(opts.Home.StoreFile(), opts.Now, remote); err != nil {
		return s, err
	}
	life.closeOnStop(s.db)
	local, err := replay.Open(opts.Home.ReplayDir(), opts.Now)
	if err != nil {
		return s, err
	}
	life.closeOnStop(local)
	if s.redis == nil {
		return state{db: s.db, seen: local}, nil
	}
	s.seen, err = redisreplay.Open(redisreplay.Options{
		Redis: s.redis, DB: s.db, Strangers: local, Now: opts.Now, MaxSkew: config.MaxClockSkew,
		Skew: func() time.Duration { return time.Duration(settings().ClockSkew) },
	})
	s.pending = &pending.Shared{Store: redisstore.NewValues(s.redis), Seen: s.seen, Now: opts.Now}
	return s, err
}

// followReplicas syncs now, and then in a loop of its own, so that a silent Redis holds up no other work.
func (s state) followReplicas(life *lifecycle, replicas trust.Replicas, problems *problems) {
	if s.redis == nil {
		return
	}
	check := func() {
		_, err := s.redis.Epoch() // which fails unless Redis takes writes
		if err == nil {
			err = replicas.Sync()
		}
		problems.report("store", err)
	}
	check()
	life.every(tick/syncsPerTick, func(n int) {
		if n%syncsPerTick == 0 {
			check()
		} else {
			_ = replicas.Sync() // check reports a failure that lasts
		}
	})
}

// checkFormats refuses the home of a newer parley before anything is written to it. It reads
// the files that are opened after the first write, and leaves any other fault in them for later.
func checkFormats(dir home.Dir, id *keystore.Identity) error {
	_, errKeys := keystore.In(dir).AIPKeys()
	for _, err := range []error{
		errKeys, id.CheckAttestation(time.Time{}), checkResetKey(dir),
		audit.CheckVersion(dir.LogFile(), id.Companion.Public()), resolve.Archive(dir.ArchiveDir()).CheckVersions(),
	} {
		if errors.Is(err, fault.StateTooNew) {
			return err
		}
	}
	return nil
}

// removeTemporaryFiles removes the files that a crash left half written.
func removeTemporaryFiles(dir home.Dir) {
	for _, path := range []string{string(dir), dir.ReplayDir(), dir.ArchiveDir()} {
		statefile.Tidy(path)
	}
}

const (
	resetKeyHeader  = "parley quic reset key %d\n"
	resetKeyVersion = 1
	resetKeyFile    = "quic-reset.key"
)

func checkResetKey(dir home.Dir) error {
	data, _ := os.ReadFile(dir.Path(resetKeyFile))
	version := resetKeyVersion
	_, _ = fmt.Sscanf(string(data), resetKeyHeader, &version) // a damaged file is made anew
	return statefile.CheckVersion(dir.Path(resetKeyFile), version, resetKeyVersion)
}

// resetKey returns the key of QUIC's stateless resets. Losing it only slows
// peers down after a crash, so a file that is missing or damaged is made anew.
func resetKey(dir home.Dir, logger hclog.Logger) (key [32]byte) {
	header, path := fmt.Sprintf(resetKeyHeader, resetKeyVersion), dir.Path(resetKeyFile)
	data, _ := os.ReadFile(path) //nolint:gosec // a file of the home
	if stored, ok := bytes.CutPrefix(data, []byte(header)); ok && len(stored) == len(key) {
		return [32]byte(stored)
	}
	rand.Read(key[:])
	if err := statefile.Write(path, append([]byte(header), key[:]...)); err != nil {
		logger.Warn("the key for QUIC's resets was not saved", "error", err)
	}
	return key
}
