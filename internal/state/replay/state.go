package replay

import (
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/state/statefile"
)

const (
	formatVersion = 1 // of every file in the directory
	stateName     = "state.json"
	initialLead   = 2 // seconds
)

// A state is what must survive a power loss. Times are Unix seconds. Once
// published it does not change.
type state struct {
	Key   [16]byte `json:"key"`
	Boot  string   `json:"boot"`  // of the kernel that has the tables in its cache
	Clean bool     `json:"clean"` // the tables are on the disk

	Active int64 `json:"active"` // when a sweep last found work
	Lead   int64 `json:"lead"`   // no entry was made further ahead of our clock

	LostThrough int64 `json:"lost_through"` // entries made up to then may be lost
	Forgotten   spans `json:"forgotten"`    // the Until of each dropped entry
	// ForgottenElastic has the Made of each dropped elastic entry instead.
	ForgottenElastic spans `json:"forgotten_elastic"`
}

type stateFile struct {
	Version int            `json:"version"`
	CRC     uint32         `json:"crc32"`
	State   strictjson.Raw `json:"state"`
}

// start begins a run.
func (st *state) start(now int64, boot string, lost bool) {
	if lost {
		// Active counts in case the clock came up behind the time of the crash.
		crash := max(now, st.Active+int64(sweepInterval/time.Second))
		st.LostThrough = max(st.LostThrough, crash+st.Lead)
	}
	if lost || st.Clean {
		st.Lead, st.Active = initialLead, 0
	}
	st.Boot, st.Clean = boot, false
}

// checkRemembered refuses e if an earlier claim of it could have left no trace.
func (st *state) checkRemembered(e Entry) error {
	if st.LostThrough != 0 && e.Made.Unix() <= st.LostThrough {
		return fault.ReplayDetected.Errorf("the machine stopped uncleanly, so a message made up to %s may be a replay",
			time.Unix(st.LostThrough, 0).UTC().Format(time.RFC3339))
	}
	if made := e.Made.Unix(); e.Elastic && st.ForgottenElastic.covers(span{made, made}) {
		return fault.ReplayDetected.Errorf("clock_skew was raised or our clock went back, so a message of this age may be a replay")
	}
	if until := e.Until.Unix(); !e.Elastic && st.Forgotten.covers(span{until, until}) {
		return fault.ReplayDetected.Errorf("our clock went back, so a message of this age may be a replay")
	}
	return nil
}

// readState returns a new state if there is no file and the directory has no tables.
func readState(dir string, noTables bool) (*state, error) {
	path := filepath.Join(dir, stateName)
	data, err := os.ReadFile(path)
	switch missing := errors.Is(err, fs.ErrNotExist); {
	case missing && noTables:
		st := &state{Clean: true}
		_, _ = rand.Read(st.Key[:]) // never fails
		return st, nil
	case missing:
		return nil, damaged(path, "the file is missing")
	case err != nil:
		return nil, unavailable(err)
	}
	var head struct {
		Version int `json:"version"`
	}
	if strictjson.Unmarshal(data, &head) == nil && head.Version > formatVersion {
		return nil, statefile.CheckVersion(path, head.Version, formatVersion)
	}
	var file stateFile
	st := new(state)
	if strictjson.Unmarshal(data, &file) != nil || file.Version != formatVersion ||
		file.CRC != crc32.ChecksumIEEE(file.State) || strictjson.Unmarshal(file.State, st) != nil {
		return nil, damaged(path, "the file is malformed or fails its checksum")
	}
	return st, nil
}

// save changes a copy of the state, makes it durable, and then publishes it.
func (s *Store) save(change func(*state)) error {
	s.saving.Lock()
	defer s.saving.Unlock()
	st := *s.state.Load()
	if st.Clean {
		return unavailable(os.ErrClosed)
	}
	change(&st)
	return s.write(&st)
}

func (s *Store) write(st *state) error {
	raw, err := strictjson.Marshal(st)
	if err != nil {
		return unavailable(err)
	}
	data := fmt.Appendf(nil, `{"version":%d,"crc32":%d,"state":%s}`+"\n", formatVersion, crc32.ChecksumIEEE(raw), raw)
	if err := statefile.Write(filepath.Join(s.dir, stateName), data); err != nil {
		return err
	}
	s.state.Store(st)
	return nil
}
