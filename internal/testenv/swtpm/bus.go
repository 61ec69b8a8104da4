package swtpm

import (
	"encoding/binary"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/stretchr/testify/require"
)

// A Bus is a second socket to a TPM, on which a test counts and steers commands.
type Bus struct {
	// Path is the socket, for --tpm.
	Path string
	// Commands counts all that were sent, and Signatures those that sign or certify.
	Commands, Signatures atomic.Int64

	hook atomic.Pointer[Hook]
}

// A Hook answers one command, perhaps with what forward gets from the TPM. For
// nil the connection is cut.
type Hook func(code tpm2.TPMCC, command []byte, forward func() []byte) []byte

// Bus opens a new one.
func (s *TPM) Bus() *Bus {
	b := &Bus{Path: s.File("bus.sock")}
	b.Steer(nil)
	listener, err := net.Listen("unix", b.Path)
	require.NoError(s.t, err)
	var serving sync.WaitGroup
	s.t.Cleanup(func() {
		listener.Close()
		serving.Wait()
	})
	serving.Go(func() {
		// One client at a time, as swtpm has it.
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			b.serve(client, s.Path)
		}
	})
	return b
}

// Steer sets the hook, or for nil removes it.
func (b *Bus) Steer(hook Hook) {
	if hook == nil {
		hook = func(_ tpm2.TPMCC, _ []byte, forward func() []byte) []byte { return forward() }
	}
	b.hook.Store(&hook)
}

// Delay makes each signature take as long as a chip's.
func (b *Bus) Delay(d time.Duration) {
	b.Steer(func(code tpm2.TPMCC, _ []byte, forward func() []byte) []byte {
		if signs(code) {
			time.Sleep(d)
		}
		return forward()
	})
}

// Refusal returns the response that has only this code.
func Refusal(code tpm2.TPMRC) []byte {
	return binary.BigEndian.AppendUint32([]byte{0x80, 0x01, 0, 0, 0, 10}, uint32(code))
}

func signs(code tpm2.TPMCC) bool { return code == tpm2.TPMCCSign || code == tpm2.TPMCCCertify }

func (b *Bus) serve(client net.Conn, path string) {
	defer client.Close()
	chip, err := net.Dial("unix", path)
	if err != nil {
		return
	}
	defer chip.Close()
	for command := readMessage(client); command != nil; command = readMessage(client) {
		code := tpm2.TPMCC(binary.BigEndian.Uint32(command[6:]))
		b.Commands.Add(1)
		if signs(code) {
			b.Signatures.Add(1)
		}
		response := (*b.hook.Load())(code, command, func() []byte {
			_, _ = chip.Write(command) // the read fails too
			return readMessage(chip)
		})
		if _, err := client.Write(response); err != nil || response == nil {
			return
		}
	}
}

func readMessage(r io.Reader) []byte {
	message := make([]byte, 4096)
	if _, err := io.ReadFull(r, message[:10]); err != nil {
		return nil
	}
	message = message[:binary.BigEndian.Uint32(message[2:])]
	if _, err := io.ReadFull(r, message[10:]); err != nil {
		return nil
	}
	return message
}
