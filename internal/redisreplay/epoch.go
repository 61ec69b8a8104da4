package redisreplay

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/statefile"
)

// epochKey holds the time, in Unix microseconds, at which a replica found Redis
// without it. It never expires, so another value means that records were lost.
const epochKey = "parley:v1:epoch"

const formatVersion = 1 // of the state file

// beginEpoch returns the epoch, which begins now if there is none.
func (s *Store) beginEpoch(ctx context.Context) *redis.StringCmd {
	pipe := s.client.Pipeline()
	pipe.SetNX(ctx, epochKey, s.opts.Now().UnixMicro(), 0)
	epoch := pipe.Get(ctx, epochKey)
	if _, err := pipe.Exec(ctx); err != nil {
		epoch.SetErr(err)
	}
	return epoch
}

func (s *Store) observe(ctx context.Context, reply *redis.StringCmd) error {
	if errors.Is(reply.Err(), redis.Nil) {
		reply = s.beginEpoch(ctx)
	}
	epoch, err := reply.Int64()
	if err != nil {
		return s.unavailable(err)
	}
	return s.history.note(epoch)
}

// A history knows what Redis may have forgotten. Times are Unix seconds, but for epochs.
type history struct {
	path string

	mu          sync.Mutex
	first       int64 // the epoch before which this home accepted nothing
	current     int64
	lead        int64 // nothing that we accepted was made further ahead of our clock
	lostThrough int64 // entries made up to then may be lost
}

type stateFile struct {
	Version    int   `json:"version"`
	FirstEpoch int64 `json:"first_epoch"`
}

func readHistory(path string) (*history, error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return &history{path: path}, nil
	} else if err != nil {
		return nil, fault.StoreUnavailable.Errorf("%w", err)
	}
	var file stateFile
	if err := json.Unmarshal(data, &file); err != nil {
		return nil, fault.StateDamaged.Errorf("%s: %w", path, err)
	}
	if err := statefile.CheckVersion(path, file.Version, formatVersion); err != nil {
		return nil, err
	}
	return &history{path: path, first: file.FirstEpoch, current: file.FirstEpoch}, nil
}

func (h *history) note(epoch int64) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.first == 0:
		data, _ := json.Marshal(stateFile{formatVersion, epoch}) // two numbers
		if err := statefile.Write(h.path, data); err != nil {
			return err
		}
		h.first = epoch
	case epoch != h.current:
		h.lostThrough = max(h.lostThrough, time.UnixMicro(epoch).Unix()+h.lead)
	}
	h.current = epoch
	return nil
}

// admit refuses an entry if an earlier claim of it could have left no trace.
func (h *history) admit(made, now time.Time) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if made.Unix() <= h.lostThrough {
		return fault.ReplayDetected.Errorf("Redis was emptied, so a message made up to %s may be a replay",
			time.Unix(h.lostThrough, 0).UTC().Format(time.RFC3339))
	}
	h.lead = max(h.lead, made.Unix()-now.Unix())
	return nil
}
