//go:build !windows

package tpm

import (
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/google/go-tpm/tpm2/transport"
)

// systemTPM is the kernel's resource manager, which gives each program slots
// of its own and empties them when the program dies.
const systemTPM = "/dev/tpmrm0"

const (
	headerSize  = 10
	maxResponse = 4096
)

// open connects once for a whole sequence. swtpm serves one connection at a
// time, so no other program's command comes between ours. go-tpm's socket
// transport connects for each command, and has no deadline.
func open(path string, deadline time.Time) (transport.TPMCloser, error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case info.Mode()&fs.ModeSocket != 0:
		socket, err := (&net.Dialer{Deadline: deadline}).Dial("unix", path)
		if err != nil {
			return nil, err
		}
		_ = socket.SetDeadline(deadline) // fails only if it is closed
		return stream{socket}, nil
	case info.Mode()&fs.ModeCharDevice != 0:
		// os.OpenFile would make it non-blocking, and an early read then finds nothing.
		fd, err := syscall.Open(path, syscall.O_RDWR|syscall.O_CLOEXEC|syscall.O_NOCTTY, 0)
		if err != nil {
			return nil, err
		}
		return stream{os.NewFile(uintptr(fd), path)}, nil //nolint:gosec // a descriptor is not negative
	}
	return nil, errNoTPM
}

type stream struct{ io.ReadWriteCloser }

// Send offers room for the whole response at once, as older kernels demand.
func (s stream) Send(command []byte) ([]byte, error) {
	if _, err := s.Write(command); err != nil {
		return nil, err
	}
	response := make([]byte, maxResponse)
	n, err := io.ReadAtLeast(s, response, headerSize)
	if err != nil {
		return nil, err
	}
	size := int64(binary.BigEndian.Uint32(response[2:]))
	if size < int64(n) || size > maxResponse {
		return nil, errors.New("the answer is not a TPM's")
	}
	_, err = io.ReadFull(s, response[n:size])
	return response[:size], err
}
