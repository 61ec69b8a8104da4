package tpm

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"
)

// ownerMark is the authPolicy of every object that we create. No policy has this digest, so it permits
// nothing. It tells our leftover objects from those of other programs.
var ownerMark = sha256.Sum256([]byte("parley"))

const (
	firstObject  = tpm2.TPMHandle(0x80000000)
	firstSession = tpm2.TPMHandle(0x02000000)
	maxHandles   = 64
)

// A conn is the TPM for the length of one sequence.
type conn struct {
	link transport.TPMCloser
	held []tpm2.TPMHandle
	// broken is set after a failed command, so that its late answer is not taken for the next command's.
	broken error
}

// Send implements [transport.TPM].
func (c *conn) Send(command []byte) ([]byte, error) {
	if c.broken != nil {
		return nil, c.broken
	}
	response, err := c.link.Send(command)
	if err != nil {
		c.broken = fmt.Errorf("%w: %w", errLost, err)
		return nil, c.broken
	}
	if len(response) == 0 {
		return nil, tpm2.TPMRCRetry // go-tpm's own transports end their retries like this
	}
	return response, nil
}

// flushLater makes close flush a handle.
func (c *conn) flushLater(h tpm2.TPMHandle) { c.held = append(c.held, h) }

// flush unloads a handle. If that fails, the next flushLeftovers unloads it.
func (c *conn) flush(h tpm2.TPMHandle) {
	c.held = slices.DeleteFunc(c.held, func(held tpm2.TPMHandle) bool { return held == h })
	_, _ = tpm2.FlushContext{FlushHandle: h}.Execute(c)
}

func (c *conn) close() {
	for len(c.held) > 0 {
		c.flush(c.held[len(c.held)-1])
	}
	c.link.Close()
}

// loaded lists the handles of first's kind.
func (c *conn) loaded(first tpm2.TPMHandle) ([]tpm2.TPMHandle, error) {
	r, err := tpm2.GetCapability{Capability: tpm2.TPMCapHandles, Property: uint32(first), PropertyCount: maxHandles}.Execute(c)
	if err != nil {
		return nil, err
	}
	list, err := r.CapabilityData.Data.Handles()
	if err != nil {
		return nil, err
	}
	return list.Handle, nil
}

// publicOf returns nil for an object that has no public area, such as a hash in progress.
func (c *conn) publicOf(h tpm2.TPMHandle) *tpm2.TPMTPublic {
	r, err := tpm2.ReadPublic{ObjectHandle: h}.Execute(c)
	if err != nil {
		return nil
	}
	public, _ := r.OutPublic.Contents()
	return public
}

// flushLeftovers unloads what a crashed parley left in a TPM that has no resource manager. No other parley
// can be using those objects, because we have the only connection.
func (c *conn) flushLeftovers() error {
	objects, err := c.loaded(firstObject)
	for _, h := range objects {
		public := c.publicOf(h)
		if public == nil || !bytes.Equal(public.AuthPolicy.Buffer, ownerMark[:]) {
			continue
		}
		if digest, err := public.Unique.KeyedHash(); err == nil && !public.ObjectAttributes.FixedTPM && len(digest.Buffer) == len(handleSet{}) {
			c.flushUnmarked(handleSet(digest.Buffer), objects)
		}
		c.flush(h)
	}
	return err
}

// A handleSet has a bit for each session handle, and then one for each object handle.
type handleSet [sha256.Size]byte

func (s *handleSet) bit(h tpm2.TPMHandle) (*byte, byte) {
	index := h % 128
	if h >= firstObject {
		index += 128
	}
	return &s[index/8], 1 << (index % 8)
}

func (s *handleSet) has(h tpm2.TPMHandle) bool {
	at, bit := s.bit(h)
	return *at&bit != 0
}

// recordHandles is called before creating a session or an endorsement key, which cannot carry ownerMark. It
// loads a marked object that lists the existing handles, so that after a crash ours can be told from them. If
// the TPM has no room for that object, the sequence continues without it.
func (c *conn) recordHandles() {
	sessions, errSessions := c.loaded(firstSession)
	objects, errObjects := c.loaded(firstObject)
	if errSessions != nil || errObjects != nil {
		return
	}
	var before handleSet
	for _, h := range slices.Concat(sessions, objects) {
		at, bit := before.bit(h)
		*at |= bit
	}
	note := sealedTemplate
	note.ObjectAttributes = tpm2.TPMAObject{NoDA: true}
	note.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgKeyedHash, &tpm2.TPM2BDigest{Buffer: before[:]})
	if r, err := (tpm2.LoadExternal{InPublic: tpm2.New2B(note), Hierarchy: tpm2.TPMRHNull}).Execute(c); err == nil {
		c.flushLater(r.ObjectHandle)
	}
}

// flushUnmarked unloads the first session and the first endorsement key that are not in before. A sequence
// creates at most one of each.
func (c *conn) flushUnmarked(before handleSet, objects []tpm2.TPMHandle) {
	sessions, _ := c.loaded(firstSession)
	if i := slices.IndexFunc(sessions, func(h tpm2.TPMHandle) bool { return !before.has(h) }); i >= 0 {
		c.flush(sessions[i])
	}
	for _, h := range objects {
		if public := c.publicOf(h); !before.has(h) && public != nil && bytes.Equal(public.AuthPolicy.Buffer, tpm2.RSAEKTemplate.AuthPolicy.Buffer) {
			c.flush(h)
			return
		}
	}
}
