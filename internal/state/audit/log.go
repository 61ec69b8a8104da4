package audit

import (
	"cmp"
	"context"
	"errors"
	"os"
	"sync"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/keys"
)

// A Log is two files, the one being written and the one before it, and a
// checkpoint. It is safe for concurrent use.
type Log struct {
	observe func(*Entry)
	path    string
	maxFile int64
	signer  keys.Signer
	now     func() time.Time
	quota   quota

	// signing orders the checkpoints, and is taken before mu.
	signing sync.Mutex
	signed  checkpoint

	mu   sync.Mutex
	file *os.File
	size int64
	// last is the line that was written last, and seq the number that was given
	// last: an entry that could not be written leaves a gap.
	last      link
	seq       uint64
	fileFirst uint64
	closed    bool
	failure   error // of the last write
}

// Open appends to the log at path, which takes up to limit bytes in all. observe
// sees every entry, including those that the rate limit keeps out of the file.
func Open(path string, limit int64, signer keys.Signer, now func() time.Time, observe func(*Entry)) (*Log, error) {
	l := &Log{observe: observe, path: path, maxFile: limit / 2, signer: signer, now: now, quota: quota{size: float64(limit / quotaParts)}}
	if err := l.resume(); errors.Is(err, fault.StateTooNew) {
		return nil, err
	} else if err != nil {
		return nil, fault.StoreUnavailable.Errorf("cannot open the decision log: %w", err)
	}
	return l, nil
}

// resume continues the chain from the checkpoint, through the lines that link to it.
// A line that was changed while no daemon ran does not link, so it is never signed.
func (l *Log) resume() error {
	c, errSigned := readCheckpoint(l.path, l.signer.Public())
	lost := errors.Is(errSigned, errCheckpoint)
	if errSigned != nil && !lost {
		return errSigned
	}
	l.last = c.link
	follow := func(line []byte) error {
		if seq, prev, ok := readLink(line); ok {
			l.fileFirst = cmp.Or(l.fileFirst, seq)
			if seq > l.last.Seq && (prev == l.last.Hash || lost) {
				l.last = link{seq, hashOf(line)}
			}
		}
		return nil
	}
	var err error
	if l.size, err = eachLine(l.path, follow); err != nil {
		return err
	}
	l.seq, l.signed = l.last.Seq, c
	if lost {
		l.signed = checkpoint{link: l.last, First: cmp.Or(l.fileFirst, 1), Unsigned: l.last.Seq}
		err = l.signed.write(l.path, l.signer, l.now())
	}
	return errors.Join(err, l.open())
}

// open drops a line that a crash or a full disk cut short.
func (l *Log) open() (err error) {
	switch info, err := os.Stat(l.path); {
	case errors.Is(err, os.ErrNotExist):
		l.size = 0
	case err != nil:
		return err
	case info.Size() <= l.size: // someone may have emptied it to make room
		l.size = info.Size()
	default:
		if err := os.Truncate(l.path, l.size); err != nil {
			return err
		}
	}
	l.file, err = os.OpenFile(l.path, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	return err
}

func (l *Log) reopen() error {
	l.file.Close()
	return l.open()
}

// Record writes e as allowed, or as refused for the reason err.
func (l *Log) Record(e Entry, err error) {
	e.Version, e.Time, e.Decision = version, l.now().UTC(), "allow"
	if err != nil {
		refusal := fault.From(err)
		e.Decision, e.Code, e.Reason = "refuse", string(refusal.Code), refusal.Reason()
	}
	e.clip()
	if !e.Began.IsZero() {
		e.DurationMS = float64(time.Since(e.Began).Microseconds()) / 1000
	}
	l.observe(&e)
	entry, err := json.Marshal(&e, jsontext.AllowInvalidUTF8(true)) // invalid bytes are replaced
	if !l.quota.admits(&e, len(entry)) {
		return
	}
	l.mu.Lock()
	l.seq++
	if err == nil {
		err = l.write(appendLink(entry, l.seq, l.last.Hash))
	}
	l.failure = err
	full := l.size >= l.maxFile
	l.mu.Unlock()
	if full {
		l.rotate()
	}
}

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
	if l.failure != nil {
		if err := l.reopen(); err != nil {
			return err
		}
	}
	if _, err := l.file.Write(line); err != nil {
		return err
	}
	l.size += int64(len(line))
	l.last, l.fileFirst = link{l.seq, hashOf(line)}, cmp.Or(l.fileFirst, l.seq)
	return nil
}

// rotate signs before it drops the older file, so that a crash in between leaves no false gap.
func (l *Log) rotate() {
	l.signing.Lock()
	defer l.signing.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.size < l.maxFile || l.closed {
		return
	}
	if l.failure = l.sign(l.file, l.last, l.fileFirst); l.failure != nil {
		return
	}
	l.file.Close()
	if l.failure = os.Rename(l.path, l.path+".1"); l.failure == nil || errors.Is(l.failure, os.ErrNotExist) {
		l.size, l.fileFirst = 0, 0
		l.failure = l.open()
	}
}

// sign syncs first, so that a power loss takes no line that is signed.
func (l *Log) sign(file *os.File, last link, first uint64) error {
	next := l.signed
	next.link, next.First = last, first
	if err := file.Sync(); err != nil {
		return err
	}
	err := next.write(l.path, l.signer, l.now())
	if err == nil {
		l.signed = next
	}
	return err
}

// Checkpoint signs what is new, and holds up no call. Its error also says why
// decisions are not being recorded, if they are not.
func (l *Log) Checkpoint() error {
	l.summarize(false)
	l.signing.Lock()
	defer l.signing.Unlock()
	l.mu.Lock()
	// A daemon that is not ready gets no calls, so no entry would show that the disk has room again.
	if l.failure != nil && !l.closed && l.reopen() == nil && l.sign(l.file, l.last, l.signed.First) == nil {
		l.failure = nil
	}
	file, last, err := l.file, l.last, l.failure
	l.mu.Unlock()
	if err == nil && last != l.signed.link {
		err = l.sign(file, last, l.signed.First)
	}
	if err != nil {
		return fault.StoreUnavailable.Errorf("decisions are not being recorded: %w", err)
	}
	return nil
}

// Close signs the log and closes it.
func (l *Log) Close() error {
	l.summarize(true)
	err := l.Checkpoint()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	return errors.Join(err, l.file.Close())
}
