package daemon

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/parley-agents/parley/internal/net/h3"
	"github.com/parley-agents/parley/internal/state/statefile"
)

// portTries bounds the search for a port that is free for both TCP and UDP.
const portTries = 8

// An http3Side is the listener's UDP port. Peers can do without it.
type http3Side struct {
	socket net.PacketConn
	server *h3.Server
	// state is "on", "off", or why it is unavailable.
	state string
}

// listenBoth opens address for TCP, and the same port for UDP if it can.
func (d *Daemon) listenBoth(address string) (net.Listener, error) {
	for try := 1; ; try++ {
		listener, err := net.Listen("tcp", address)
		if d.http3.state = "off"; err != nil || d.first.TLS.Off || d.first.HTTP3.Off {
			return listener, err
		}
		socket, err := net.ListenPacket("udp", listener.Addr().String())
		if err == nil {
			d.http3.socket = socket
			d.onRelease(func() error {
				socket.Close() // its server may have done so
				return nil
			})
			return listener, nil
		}
		if try == portTries || !strings.HasSuffix(address, ":0") {
			d.doWithoutHTTP3(err)
			return listener, nil
		}
		listener.Close()
	}
}

func (d *Daemon) doWithoutHTTP3(err error) {
	d.http3.state = "unavailable, so peers use TCP: " + err.Error()
	d.opts.Logger.Info("no HTTP/3; peers will use TCP", "error", err)
}

func (d *Daemon) serveHTTP3(like *http.Server) {
	if d.http3.socket == nil {
		return
	}
	server, err := h3.NewServer(d.http3.socket, like, d.newDoor("HTTP/3", d.first.Limits.Strangers/2), d.resetKey())
	if err != nil {
		d.doWithoutHTTP3(err)
		return
	}
	d.http3.server, d.http3.state = server, "on"
	d.background.Go(func() { d.served("HTTP/3 listener", server.Serve()) })
}

// drainHTTP3 begins the drain, beside that of TCP, and returns a wait for its end.
func (d *Daemon) drainHTTP3(ctx context.Context) (wait func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		if d.http3.server != nil {
			d.http3.server.Shutdown(ctx)
		}
	}()
	return func() { <-done }
}

const (
	resetKeyHeader  = "parley quic reset key %d\n"
	resetKeyVersion = 1
)

func (d *Daemon) resetKeyFile() string { return d.opts.Home.Path("quic-reset.key") }

func (d *Daemon) checkResetKey() error {
	data, _ := os.ReadFile(d.resetKeyFile())
	version := resetKeyVersion
	_, _ = fmt.Sscanf(string(data), resetKeyHeader, &version) // a damaged file is made anew
	return statefile.CheckVersion(d.resetKeyFile(), version, resetKeyVersion)
}

// resetKey returns the key of QUIC's stateless resets. To lose it only slows
// peers after a crash, so a file that is missing or damaged is made anew.
func (d *Daemon) resetKey() (key [32]byte) {
	header, path := fmt.Sprintf(resetKeyHeader, resetKeyVersion), d.resetKeyFile()
	data, _ := os.ReadFile(path) //nolint:gosec // a file of the home
	if stored, ok := bytes.CutPrefix(data, []byte(header)); ok && len(stored) == len(key) {
		return [32]byte(stored)
	}
	rand.Read(key[:])
	if err := statefile.Write(path, append([]byte(header), key[:]...)); err != nil {
		d.opts.Logger.Warn("the key for QUIC's resets was not saved", "error", err)
	}
	return key
}
