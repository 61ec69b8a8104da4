//go:build !unix

package h1

import (
	"errors"
	"net"
	"os"
	"time"
)

// socketSilent has no way to ask without waiting, so it waits a moment.
func socketSilent(socket net.Conn) bool {
	errSet := socket.SetReadDeadline(time.Now().Add(200 * time.Microsecond))
	_, err := socket.Read(make([]byte, 1))
	return errors.Is(err, os.ErrDeadlineExceeded) && errors.Join(errSet, socket.SetReadDeadline(time.Time{})) == nil
}
