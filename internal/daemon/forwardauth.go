package daemon

import (
	"net"
	"slices"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
)

// listenForwardAuth returns nil if no front proxy is configured.
func (d *Daemon) listenForwardAuth() (listener net.Listener, err error) {
	switch settings := d.first.ForwardAuth; {
	case settings == nil:
		return listener, nil
	case settings.Socket != "":
		listener, err = listenUnix(settings.Socket, config.Socket{Group: settings.Group})
		d.forwardAuth = "unix://" + settings.Socket
	default:
		if listener, err = net.Listen("tcp", settings.Listen); err == nil {
			d.forwardAuth = listener.Addr().String()
		}
	}
	if err != nil {
		return nil, fault.ListenFailed.Errorf("forward_auth: %s", fault.From(err).Reason()).WithRemedy("Choose another `forward_auth.listen`.")
	}
	d.onRelease(closeListener(listener))
	return listener, nil
}

func (d *Daemon) serveForwardAuth(listener net.Listener) {
	if listener == nil {
		return
	}
	server := d.newServer(d.inbound.ForwardAuth(d.first.ForwardAuth))
	// net/http would answer OPTIONS * with 200, which a proxy takes for consent.
	server.DisableGeneralOptionsHandler = true
	d.servers = slices.Insert(d.servers, 0, server)
	d.background.Go(func() { d.served("forward_auth listener", server.Serve(listener)) })
}
