// Package home is the directory that holds one agent's key and state. It knows where
// each file is, and other packages read and write them. Start with [Find].
package home

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/statefile"
)

// A Dir is the absolute path of a home, which need not exist yet.
type Dir string

// Find returns the home: flag if it is set, else $PARLEY_HOME, else ~/.parley.
func Find(flag string) (Dir, error) {
	if flag == "" {
		flag = os.Getenv("PARLEY_HOME")
	}
	if flag == "" {
		userHome, err := os.UserHomeDir()
		if err != nil {
			return "", fault.Usage.Errorf("no home: %w", err).WithRemedy("Pass `--home DIR`, or set PARLEY_HOME.")
		}
		flag = filepath.Join(userHome, ".parley")
	}
	abs, err := filepath.Abs(flag)
	return Dir(abs), err
}

// Path returns the path of a file in the home.
func (d Dir) Path(name string) string { return filepath.Join(string(d), name) }

// ConfigFile returns where the optional configuration is.
func (d Dir) ConfigFile() string { return d.Path("parley.yaml") }

// MisnamedConfig returns a file that was meant for [Dir.ConfigFile], if there is one.
func (d Dir) MisnamedConfig() string {
	entries, _ := os.ReadDir(string(d)) // the home need not exist
	for _, entry := range entries {
		switch strings.TrimSuffix(strings.ToLower(entry.Name()), ".txt") { // as Notepad saves it
		case "parley.yaml", "parley.yml":
			return d.Path(entry.Name())
		}
	}
	return ""
}

// LogFile returns where decisions are recorded.
func (d Dir) LogFile() string { return d.Path("decisions.jsonl") }

// ReplayDir returns where accepted signatures are recorded.
func (d Dir) ReplayDir() string { return d.Path("replay") }

// Socket returns the socket's path: $PARLEY_SOCKET, else the configured one,
// else the home's own.
func (d Dir) Socket(configured string) string {
	if path := os.Getenv("PARLEY_SOCKET"); path != "" {
		return path
	}
	if configured != "" {
		return configured
	}
	return d.Path("parley.sock")
}

// Make creates the home if it is missing. It refuses one that every user can
// write to, since any of them could then pin a peer.
func (d Dir) Make() error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return fault.StoreUnavailable.Errorf("cannot make the home: %w", err).
			WithRemedy("Choose a directory that you can write to, with `--home`.")
	}
	return statefile.CheckMode(string(d), 0o002)
}

// LockDaemon claims the home for one daemon, until the file is closed.
func (d Dir) LockDaemon() (*os.File, error) {
	lock, err := statefile.Lock(d.Path("daemon.lock"), 0)
	if errors.Is(err, statefile.ErrLocked) {
		return nil, fault.DaemonRunning.Errorf("a daemon is already running in %s", d)
	}
	return lock, err
}

// Exists reports whether anything is at path, even a broken link.
func Exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// StoreFile returns where issued and revoked tokens are kept.
func (d Dir) StoreFile() string { return d.Path("state.db") }

// ArchiveDir returns where the past keys of identities are noted.
func (d Dir) ArchiveDir() string { return d.Path("archive") }

// PeersFile returns where `parley peer add` keeps its peers.
func (d Dir) PeersFile() string { return d.Path("peers.yaml") }

// SuccessorsFile returns where the rotations of peers are kept.
func (d Dir) SuccessorsFile() string { return d.Path("successors.json") }
