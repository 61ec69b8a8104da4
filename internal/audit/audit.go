// Package audit is the decision log: one line of JSON for each call and each
// handshake, in a file that rotates within a size limit.
package audit

import (
	"context"
	"errors"
	"os"
	"sync"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/parley-agents/parley/internal/fault"
)

const (
	version = 1
	// The log is this file and the one before it, each up to maxFileSize.
	maxFileSize = 32 << 20
	// maxText bounds each value that a stranger can choose.
	maxText = 512
)

// What an entry is about.
const (
	EventCall        = "call"
	EventHandshake   = "handshake"
	EventToken       = "token"       // a token or delegation that we signed, or revoked
	EventRotation    = "rotation"    // a change of root key, ours or a peer's
	EventAttestation = "attestation" // a new verdict on a peer's
	EventStream      = "stream"      // an open call that was ended
)

// Who began it.
const (
	In  = "in"
	Out = "out"
)

// An Entry is one decision. It never holds a token, a query or a body.
type Entry struct {
	Version    int       `json:"v"`
	Time       time.Time `json:"time"`
	Event      string    `json:"event"`
	Direction  string    `json:"direction"`
	Decision   string    `json:"decision"`
	Peer       string    `json:"peer,omitzero"`
	Caller     string    `json:"caller,omitzero"`
	Issuer     string    `json:"issuer,omitzero"`
	Subject    string    `json:"subject,omitzero"`
	OnBehalfOf string    `json:"on_behalf_of,omitzero"`
	Hop        string    `json:"hop,omitzero"`
	Remote     string    `json:"remote,omitzero"`
	Method     string    `json:"method,omitzero"`
	Path       string    `json:"path,omitzero"`
	Operation  string    `json:"operation,omitzero"`
	Grants     []string  `json:"grants,omitempty"`
	Status     int       `json:"status,omitzero"`
	Code       string    `json:"code,omitzero"`
	Reason     string    `json:"reason,omitzero"`
	*Attribution

	Attestation string `json:"attestation_outcome,omitzero"`
	Revocation  string `json:"revocation_outcome,omitzero"`
}

// A Log is safe for concurrent use.
type Log struct {
	path string
	now  func() time.Time

	mu      sync.Mutex
	file    *os.File
	size    int64
	closed  bool
	failure error // of the last write
}

// Open appends to the log at path.
func Open(path string, now func() time.Time) (*Log, error) {
	l := &Log{path: path, now: now}
	if err := l.open(); err != nil {
		return nil, fault.StoreUnavailable.Errorf("cannot open the decision log: %w", err)
	}
	return l, nil
}

func (l *Log) open() error {
	file, err := os.OpenFile(l.path, os.O_CREATE|os.O_APPEND|os.O_RDWR, 0o600)
	if err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return errors.Join(err, file.Close())
	}
	l.file, l.size = file, info.Size()
	// A line that a crash cut short must not swallow the next one.
	var last [1]byte
	if n, _ := file.ReadAt(last[:], l.size-1); n == 1 && last[0] != '\n' {
		_, err = file.WriteString("\n")
	}
	return err
}

// Record writes e as allowed, or as refused for the reason err.
func (l *Log) Record(e Entry, err error) {
	e.Version, e.Time, e.Decision = version, l.now().UTC(), "allow"
	if err != nil {
		refusal := fault.From(err)
		e.Decision, e.Code, e.Reason = "refuse", string(refusal.Code), refusal.Reason()
	}
	e.Reason = clip(e.Reason)
	e.Peer, e.Caller, e.Remote = clip(e.Peer), clip(e.Caller), clip(e.Remote)
	e.Method, e.Path, e.Operation = clip(e.Method), clip(e.Path), clip(e.Operation)
	line, _ := json.Marshal(&e, jsontext.AllowInvalidUTF8(true)) // an Entry always encodes

	l.mu.Lock()
	defer l.mu.Unlock()
	l.failure = l.write(append(line, '\n'))
}

// Err says why decisions are not being recorded, if they are not.
func (l *Log) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.failure != nil {
		return fault.StoreUnavailable.Errorf("decisions are not being recorded: %w", l.failure)
	}
	return nil
}

// Path returns the file's path.
func (l *Log) Path() string { return l.path }

// RecordEnd notes that the open call e was cut off, if a refusal ended ctx.
func (l *Log) RecordEnd(ctx context.Context, e Entry) {
	if refusal, ok := errors.AsType[*fault.Error](context.Cause(ctx)); ok {
		e.Event = EventStream
		l.Record(e, refusal)
	}
}

func (l *Log) write(line []byte) error {
	if l.closed {
		return os.ErrClosed
	}
	if l.failure != nil || l.size+int64(len(line)) > maxFileSize {
		l.file.Close()
		if l.size+int64(len(line)) > maxFileSize {
			if err := os.Rename(l.path, l.path+".1"); err != nil && !errors.Is(err, os.ErrNotExist) {
				return err
			}
		}
		if err := l.open(); err != nil {
			return err
		}
	}
	n, err := l.file.Write(line)
	l.size += int64(n)
	return err
}

// Close closes the file.
func (l *Log) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	return l.file.Close()
}

func clip(s string) string {
	if len(s) > maxText {
		return s[:maxText] + "..."
	}
	return s
}
