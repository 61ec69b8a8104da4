package daemon

import (
	"cmp"
	"errors"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/origin"
)

const windowsRefused = syscall.Errno(10061) // WSAECONNREFUSED

// portTries bounds the search for a port that is free for both TCP and UDP.
const portTries = 8

// networkListeners are where peers connect. They can do without UDP, which is for HTTP/3.
type networkListeners struct {
	tcp net.Listener
	// udp is nil if HTTP/3 is off, or else errUDP says why.
	udp    net.PacketConn
	errUDP error
}

func listenNetwork(life *lifecycle, cfg *config.Config, logger hclog.Logger) (networkListeners, error) {
	http3 := !cfg.TLS.Off && !cfg.HTTP3.Off
	l, err := listenBoth(cmp.Or(cfg.Listen, config.DefaultListen), http3)
	if err != nil && cfg.Listen == "" && cfg.URL.IsZero() && !cfg.Serves() {
		// An agent that only calls out needs no particular port.
		logger.Info("the default address is taken; choosing a free port", "address", config.DefaultListen)
		l, err = listenBoth("127.0.0.1:0", http3)
	}
	if err != nil {
		return l, fault.ListenFailed.Errorf("%w", err)
	}
	life.closeOnStop(l.tcp)
	if l.udp != nil {
		life.closeOnStop(l.udp)
	}
	return l, nil
}

// listenBoth opens address for TCP, and the same port for UDP if that is wanted and possible.
func listenBoth(address string, udp bool) (l networkListeners, err error) {
	for try := 1; ; try++ {
		if l.tcp, err = net.Listen("tcp", address); err != nil || !udp {
			return l, err
		}
		l.udp, l.errUDP = net.ListenPacket("udp", l.tcp.Addr().String())
		if l.errUDP == nil || try == portTries || !strings.HasSuffix(address, ":0") {
			return l, nil
		}
		l.tcp.Close()
	}
}

// localListeners are where programs on this side connect. Only socket is always there.
type localListeners struct{ socket, forwardAuth, monitor net.Listener }

// listenLocal opens the agent's socket last, since clients take it as the sign that the daemon is up.
func listenLocal(life *lifecycle, opts Options, cfg *config.Config, socketPath string) (l localListeners, err error) {
	if front := cfg.ForwardAuth; front != nil {
		if front.Socket != "" {
			l.forwardAuth, err = listenUnix(front.Socket, config.Socket{Group: front.Group})
		} else {
			l.forwardAuth, err = net.Listen("tcp", front.Listen)
		}
		if err != nil {
			return l, fault.ListenFailed.Errorf("forward_auth: %s", fault.From(err).Reason()).WithRemedy("Choose another `forward_auth.listen`.")
		}
		life.closeOnStop(l.forwardAuth)
	}
	if cfg.Monitor != "" {
		if l.monitor, err = net.Listen("tcp", cfg.Monitor); err != nil {
			return l, fault.ListenFailed.Errorf("monitor: %w", err).WithRemedy("Choose another address for `monitor`.")
		}
		life.closeOnStop(l.monitor)
	}
	l.socket, err = listenSocket(life, opts, cfg.Socket, socketPath)
	return l, err
}

// address returns a listener's address as the status shows it, or "" for nil.
func address(l net.Listener) string {
	if l == nil {
		return ""
	} else if l.Addr().Network() == "unix" {
		return "unix://" + l.Addr().String()
	}
	return l.Addr().String()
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

// listenSocket opens the agent's socket. If the configuration moves it out of the
// home, a symbolic link takes its place, for the clients that read no configuration.
func listenSocket(life *lifecycle, opts Options, settings config.Socket, path string) (net.Listener, error) {
	// Our link points at socket.link, which points at the socket. So we never remove a link that the operator made.
	const via = "socket.link"
	link := opts.Home.Path("parley.sock")
	unlink := func() {
		if target, _ := os.Readlink(link); target == via {
			_ = os.Remove(link) // if this fails, so does whatever needs the name, with its own error
		}
		_ = os.Remove(opts.Home.Path(via))
	}
	unlink() // after a crash
	listener, err := listenUnix(path, settings)
	if err != nil {
		return nil, err
	}
	if path == settings.Path && path != link {
		if err := errors.Join(os.Symlink(path, opts.Home.Path(via)), os.Symlink(via, link)); err != nil {
			opts.Logger.Warn("cannot link to the socket from the home; give clients PARLEY_SOCKET", "error", err)
		}
		life.onStop(unlink)
	}
	if info, err := os.Stat(filepath.Dir(path)); err == nil && info.Mode()&0o011 == 0 && settings.FileMode()&0o066 != 0 {
		opts.Logger.Warn("other users cannot enter the socket's directory; set `socket.path` to a place outside it", "directory", filepath.Dir(path))
	}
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
	// A client that connects before the mode is set still has only the rights of its user.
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
