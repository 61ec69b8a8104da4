// Package statefile writes small private files atomically: after a crash, a file has its old content or its
// new content. Start with [Write].
package statefile

import (
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
)

// Write replaces path with data, at mode 0600.
func Write(path string, data []byte) error { return place(path, data, os.Rename) }

// Create is Write, but fails with [fs.ErrExist] rather than replace a file.
func Create(path string, data []byte) error { return place(path, data, os.Link) }

// partial ends the name of a file that is still being written.
const partial = ".partial"

// Tidy removes the partial files that crashes have left in dir, which may hold a copy of a key. It keeps
// those of the last minute, because another process may be writing them.
func Tidy(dir string) {
	entries, _ := os.ReadDir(dir) // it need not exist
	for _, entry := range entries {
		if name := entry.Name(); strings.HasPrefix(name, ".") && strings.HasSuffix(name, partial) {
			if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > time.Minute {
				os.Remove(filepath.Join(dir, name))
			}
		}
	}
}

func place(path string, data []byte, move func(from, to string) error) error {
	tmp, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*"+partial)
	if err != nil {
		return unwritable(path, err)
	}
	defer os.Remove(tmp.Name())
	_, err = tmp.Write(data)
	if err := errors.Join(err, tmp.Sync(), tmp.Close()); err != nil {
		return unwritable(path, err)
	}
	if err := move(tmp.Name(), path); err != nil {
		return unwritable(path, err)
	}
	return SyncDir(path)
}

// SyncDir makes the directory entry of path outlast a power loss.
func SyncDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil
	}
	dir, err := os.Open(filepath.Dir(path))
	if err == nil {
		err = errors.Join(dir.Sync(), dir.Close())
	}
	if err != nil {
		return unwritable(path, err)
	}
	return nil
}

func unwritable(path string, err error) error {
	return fault.StoreUnavailable.Errorf("cannot write %s: %w", path, err).
		WithRemedy("Check that the disk has room and that the directory is writable.")
}

// CheckMode fails if path has any of the forbidden permission bits. A missing
// file passes, as does every file on Windows, where ACLs decide.
func CheckMode(path string, forbidden fs.FileMode) error {
	info, err := os.Stat(path)
	if err != nil || runtime.GOOS == "windows" || info.Mode()&forbidden == 0 {
		return nil //nolint:nilerr // whoever opens the file reports why it cannot be opened
	}
	return fault.StateExposed.Errorf("%s is open to other users (mode %04o)", path, info.Mode().Perm()).
		WithRemedy("Run `chmod go-rwx %s`, and consider who may have used it.", path)
}

// CheckVersion fails unless a file's format version is one that we read.
func CheckVersion(path string, version, newest int) error {
	switch {
	case version > newest:
		return fault.StateTooNew.Errorf("%s has format version %d; this parley reads up to %d", path, version, newest)
	case version < 1:
		return fault.StateDamaged.Errorf("%s states no format version", path)
	}
	return nil
}

// WriteJSON stores v as indented JSON. store is [Write] or [Create].
func WriteJSON(path string, v any, store func(string, []byte) error) error {
	data, err := json.MarshalIndent(v, "", "  ")
	if err != nil {
		return err
	}
	return store(path, append(data, '\n'))
}

// ErrLocked is returned when another process holds a lock.
var ErrLocked = errors.New("locked by another process")

// Lock takes the exclusive lock that path stands for, waiting up to wait.
// Closing the file releases it, and so does the death of the process.
func Lock(path string, wait time.Duration) (*os.File, error) {
	f, err := os.OpenFile(path, os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, unwritable(path, err)
	}
	for deadline := time.Now().Add(wait); ; time.Sleep(10 * time.Millisecond) {
		err := tryLock(f)
		if err == nil {
			return f, nil
		}
		if !errors.Is(err, ErrLocked) || time.Now().After(deadline) {
			f.Close()
			return nil, err
		}
	}
}
