package daemon

import (
	"cmp"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"time"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/origin"
)

const windowsRefused = syscall.Errno(10061) // WSAECONNREFUSED

func (d *Daemon) listenTCP() (net.Listener, error) {
	cfg := d.first
	listener, err := d.listenBoth(cmp.Or(cfg.Listen, config.DefaultListen))
	if err != nil && cfg.Listen == "" && cfg.URL.IsZero() && !cfg.Serves() {
		// An agent that only calls out needs no particular port.
		d.opts.Logger.Info("the default address is taken; choosing a free port", "address", config.DefaultListen)
		listener, err = d.listenBoth("127.0.0.1:0")
	}
	if err != nil {
		return nil, fault.ListenFailed.Errorf("%w", err)
	}
	d.listen = listener.Addr().String()
	return listener, nil
}

// publicOrigin is the configured url, or else what the listener's address suggests.
func publicOrigin(cfg *config.Config, listen string) (origin.Origin, error) {
	if !cfg.URL.IsZero() {
		return cfg.URL, nil
	}
	host, port, err := net.SplitHostPort(listen)
	if err != nil {
		return origin.Origin{}, err
	}
	if ip := net.ParseIP(host); host == "" || ip != nil && ip.IsUnspecified() {
		host, _ = os.Hostname()
	}
	scheme := "https"
	if cfg.TLS.Off {
		scheme = "http"
	}
	o, err := origin.New(scheme, net.JoinHostPort(host, port))
	if err != nil {
		return o, fault.ConfigInvalid.Errorf("no public URL follows from the address %s: %w", listen, err).
			WithRemedy("State it with `--url`.")
	}
	return o, nil
}

func checkSocketPath(path string) error {
	limit := 107
	if runtime.GOOS == "darwin" || runtime.GOOS == "freebsd" {
		limit = 103
	}
	if len(path) > limit {
		return fault.ConfigInvalid.Errorf("the socket's path has %d bytes, and this system allows %d: %s", len(path), limit, path).
			WithRemedy("Set PARLEY_SOCKET to a shorter path, or use a shorter `--home`.")
	}
	return nil
}

// listenLocal opens the agent's socket. If the configuration moves that out of
// the home, a link takes its place, for the clients that read no configuration.
func (d *Daemon) listenLocal() (net.Listener, error) {
	// The link goes by way of a name of ours, which tells it from one that the operator made.
	const via = "socket.link"
	link := d.opts.Home.Path("parley.sock")
	unlink := func() error {
		if target, _ := os.Readlink(link); target == via {
			_ = os.Remove(link) // if it stays, what needs the name says so
		}
		_ = os.Remove(d.opts.Home.Path(via))
		return nil
	}
	_ = unlink() // after a crash
	listener, err := listenUnix(d.socket, d.first.Socket)
	if err != nil || d.socket != d.first.Socket.Path || d.socket == link {
		return listener, err
	}
	if err := errors.Join(os.Symlink(d.socket, d.opts.Home.Path(via)), os.Symlink(via, link)); err != nil {
		d.opts.Logger.Warn("cannot link to the socket from the home; give clients PARLEY_SOCKET", "error", err)
	}
	d.onRelease(unlink)
	return listener, nil
}

// listenUnix replaces a socket that a crash left behind, and nothing else.
func listenUnix(path string, settings config.Socket) (net.Listener, error) {
	failed := func(err error) error {
		return fault.ListenFailed.Errorf("%w", err).WithRemedy("Set PARLEY_SOCKET to a free path in a directory that you can write to.")
	}
	if info, err := os.Lstat(path); err == nil {
		if info.Mode().Type() != fs.ModeSocket {
			return nil, failed(errors.New(path + " exists and is not a socket"))
		}
		conn, err := net.DialTimeout("unix", path, time.Second)
		if err == nil {
			conn.Close()
			return nil, fault.DaemonRunning.Errorf("something already answers at %s", path).
				WithRemedy("Stop it, or give this daemon its own PARLEY_SOCKET.")
		}
		if !errors.Is(err, syscall.ECONNREFUSED) && !errors.Is(err, windowsRefused) {
			return nil, failed(err) // it may be alive: busy, another user's, or for datagrams
		}
		if err := os.Remove(path); err != nil {
			return nil, failed(err)
		}
	}
	// Others may pass through the directory; the socket's own mode is what counts.
	if err := os.MkdirAll(filepath.Dir(path), 0o711); err != nil { //nolint:gosec // as said above
		return nil, failed(err)
	}
	// Whoever connects before the mode is set is still judged by its user.
	listener, err := net.Listen("unix", path)
	if err != nil {
		return nil, failed(err)
	}
	if settings.Group != nil {
		err = os.Chown(path, -1, int(*settings.Group))
	}
	if err := errors.Join(err, os.Chmod(path, settings.FileMode())); err != nil {
		listener.Close()
		return nil, failed(err)
	}
	return listener, nil
}

// warnOfClosedDirectory tells an operator who admits other users that they
// cannot get as far as the socket, as is so in a home.
func (d *Daemon) warnOfClosedDirectory() {
	dir := filepath.Dir(d.socket)
	if info, err := os.Stat(dir); err == nil && info.Mode()&0o011 == 0 && d.first.Socket.FileMode()&0o066 != 0 {
		d.opts.Logger.Warn("other users cannot enter the socket's directory; set `socket.path` to a place outside it", "directory", dir)
	}
}
