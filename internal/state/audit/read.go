package audit

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"time"
)

// MaxLast bounds how many past entries one Read keeps in memory.
const MaxLast = 10_000

const pollEvery = 100 * time.Millisecond

// Read passes the last entries of the log at path to emit, oldest first, each
// as a line of JSON; last 0 means all. With follow it goes on with new entries
// until ctx ends.
func Read(ctx context.Context, path string, last int, follow bool, emit func(line []byte) error) error {
	var past [][]byte
	keep := func(line []byte) error {
		if last == 0 {
			return emit(line)
		}
		past = append(past[max(0, len(past)+1-min(last, MaxLast)):], line)
		return nil
	}
	older, current := &tail{path: path + ".1"}, &tail{path: path}
	defer current.close()
	defer older.close()
	if err := errors.Join(older.drain(keep), current.drain(keep)); err != nil {
		return err
	}
	for _, line := range past {
		if err := emit(line); err != nil {
			return err
		}
	}
	for follow {
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(pollEvery):
		}
		rotated := current.rotated()
		if err := current.drain(emit); err != nil {
			return err
		}
		if rotated {
			current.close()
		}
	}
	return nil
}

// A tail reads a file that is still being written.
type tail struct {
	path    string
	file    *os.File
	reader  *bufio.Reader
	partial []byte
}

func (t *tail) drain(emit func([]byte) error) error {
	if t.file == nil {
		file, err := os.Open(t.path)
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		} else if err != nil {
			return err
		}
		t.file, t.reader, t.partial = file, bufio.NewReader(file), nil
	}
	for {
		chunk, err := t.reader.ReadBytes('\n')
		t.partial = append(t.partial, chunk...)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		line := t.partial
		t.partial = nil
		if !json.Valid(line) {
			continue // cut short by a crash or a full disk
		}
		if err := emit(line); err != nil {
			return err
		}
	}
}

func (t *tail) rotated() bool {
	if t.file == nil {
		return false
	}
	open, errOpen := t.file.Stat()
	named, errNamed := os.Stat(t.path)
	return errOpen == nil && errNamed == nil && !os.SameFile(open, named)
}

func (t *tail) close() {
	if t.file != nil {
		t.file.Close()
		t.file = nil
	}
}
