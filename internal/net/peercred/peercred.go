// Package peercred asks the kernel who is at the other end of a Unix socket. Start with [Of].
package peercred

import (
	"errors"
	"net"
)

// Credentials are those of the process that connected, as they were then.
type Credentials struct {
	UID    uint32
	Groups []uint32
}

// Of returns the credentials behind conn.
func Of(conn net.Conn) (creds Credentials, err error) {
	unixConn, ok := conn.(*net.UnixConn)
	if !ok {
		return creds, errors.New("not a Unix socket")
	}
	raw, err := unixConn.SyscallConn()
	if err != nil {
		return creds, err
	}
	errControl := raw.Control(func(fd uintptr) { creds, err = ask(fd) })
	return creds, errors.Join(errControl, err)
}
