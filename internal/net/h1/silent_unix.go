//go:build unix

package h1

import (
	"errors"
	"net"
	"syscall"
)

// socketSilent asks the kernel, which does not wait: Go's sockets never block.
func socketSilent(socket net.Conn) bool {
	conn, ok := socket.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	var errRead error
	err = raw.Control(func(fd uintptr) {
		_, errRead = syscall.Read(int(fd), make([]byte, 1))
	})
	return err == nil && errors.Is(errRead, syscall.EAGAIN)
}
