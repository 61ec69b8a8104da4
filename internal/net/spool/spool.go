// Package spool buffers a request body in memory or on disk, because the whole body must be hashed before it
// is signed or passed on. Start with [Read].
package spool

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"os"

	"github.com/parley-agents/parley/internal/base/fault"
)

// InMemory is the most that a body keeps off the disk.
const InMemory = 1 << 20

// A Body can be read any number of times. The zero value is empty.
type Body struct {
	memory []byte
	file   *os.File
	size   int64
}

// Of returns a body that is already in memory.
func Of(data []byte) *Body { return &Body{memory: data, size: int64(len(data))} }

// Read takes all of r, up to limit bytes, and writes it to hash as well.
// length is what the sender announced, or -1. A large body goes to a file in dir.
func Read(r io.Reader, length, limit int64, hash io.Writer, dir string) (*Body, error) {
	if length > limit {
		return nil, TooLarge(limit)
	}
	r = io.TeeReader(io.LimitReader(r, limit+1), hash)
	// The announced length is not trusted, so little memory is reserved before the bytes arrive.
	head := bytes.NewBuffer(make([]byte, 0, min(max(length, 0), 32<<10)+bytes.MinRead))
	size, err := head.ReadFrom(io.LimitReader(r, InMemory+1))
	b := &Body{memory: head.Bytes(), size: size}
	if err == nil && size > InMemory {
		err = b.spill(io.MultiReader(head, r), dir)
	}
	if _, isDisk := errors.AsType[*os.PathError](err); isDisk {
		err = fault.StoreUnavailable.Errorf("cannot spool the body: %w", err)
	} else if err != nil {
		err = fault.RequestInvalid.Errorf("the body did not arrive whole: %w", err)
	} else if b.size > limit {
		err = TooLarge(limit)
	}
	if err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// TooLarge is the refusal of a body past limit.
func TooLarge(limit int64) error {
	return fault.BodyTooLarge.Errorf("the body is larger than limits.body, %d bytes", limit).
		WithRemedy("Send at most %d bytes, or raise `limits.body` on both sides.", limit)
}

func (b *Body) spill(r io.Reader, dir string) (err error) {
	if b.file, err = os.CreateTemp(dir, ".body-*"); err != nil {
		return err
	}
	os.Remove(b.file.Name()) // where the system allows it, a crash leaves nothing behind
	b.memory = nil
	b.size, err = io.Copy(struct{ io.Writer }{b.file}, r)
	return err
}

// Size returns the body's length.
func (b *Body) Size() int64 { return b.size }

// Bytes returns the whole body, which the caller must not change.
func (b *Body) Bytes() ([]byte, error) {
	if b.file == nil {
		return b.memory, nil
	}
	data := make([]byte, b.size)
	if _, err := b.file.ReadAt(data, 0); err != nil {
		return nil, fault.StoreUnavailable.Errorf("cannot read the spooled body: %w", err)
	}
	return data, nil
}

// Reader returns the body from its start.
func (b *Body) Reader() io.ReadCloser {
	switch {
	case b.size == 0:
		return http.NoBody
	case b.file != nil:
		return io.NopCloser(io.NewSectionReader(b.file, 0, b.size))
	}
	return io.NopCloser(bytes.NewReader(b.memory))
}

// Attach makes b the body of req.
func (b *Body) Attach(req *http.Request) {
	req.Body, req.ContentLength = b.Reader(), b.size
	req.GetBody = func() (io.ReadCloser, error) { return b.Reader(), nil }
}

// Close frees the body's file, if it has one.
func (b *Body) Close() {
	if b != nil && b.file != nil {
		b.file.Close()
		os.Remove(b.file.Name())
	}
}
