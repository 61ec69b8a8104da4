package e2e

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/parley-agents/parley/localapi"
)

// A wire carries TCP and UDP from one loopback port to a listener, until the
// test has it lose them.
type wire struct {
	URL string
	// While one is set, what is sent vanishes, as at a firewall.
	darkTCP, darkUDP atomic.Bool
	// noTCP hangs up on every new connection.
	noTCP atomic.Bool
	// delay holds back what the listener sends.
	delay atomic.Int64

	t  testing.TB
	to string
	wg sync.WaitGroup
}

func newWire(t testing.TB, to string) *wire {
	w := &wire{t: t, to: to}
	for {
		tcp := must(net.Listen("tcp", "127.0.0.1:0"))
		udp, err := net.ListenPacket("udp", tcp.Addr().String())
		if err != nil {
			tcp.Close()
			continue
		}
		w.URL = "https://" + tcp.Addr().String()
		w.wg.Go(func() { w.carryTCP(tcp) })
		w.wg.Go(func() { w.carryUDP(udp) })
		t.Cleanup(func() {
			tcp.Close()
			udp.Close()
			w.wg.Wait()
		})
		return w
	}
}

func (w *wire) carryTCP(listener net.Listener) {
	for {
		near, err := listener.Accept()
		if err != nil {
			return
		}
		defer near.Close()
		if w.noTCP.Load() {
			near.Close()
			continue
		}
		far, err := net.Dial("tcp", w.to)
		if err != nil {
			near.Close()
			continue
		}
		defer far.Close()
		w.wg.Go(func() { w.pump(far, near, &w.darkTCP, false); far.Close() })
		w.wg.Go(func() { w.pump(near, far, &w.darkTCP, true); near.Close() })
	}
}

func (w *wire) carryUDP(near net.PacketConn) {
	flows, packet := map[string]net.Conn{}, make([]byte, 2048)
	for {
		n, from, err := near.ReadFrom(packet)
		if err != nil {
			return
		} else if w.darkUDP.Load() {
			continue
		}
		far := flows[from.String()]
		if far == nil {
			far = must(net.Dial("udp", w.to))
			defer far.Close()
			flows[from.String()] = far
			w.wg.Go(func() {
				for w.t.Context().Err() == nil { // a closed port fails one read
					w.pump(packetsTo{near, from}, far, &w.darkUDP, true)
				}
			})
		}
		_, _ = far.Write(packet[:n])
	}
}

func (w *wire) pump(to io.Writer, from io.Reader, dark *atomic.Bool, delayed bool) {
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		if delayed {
			time.Sleep(time.Duration(w.delay.Load()))
		}
		if !dark.Load() {
			_, _ = to.Write(buffer[:n])
		}
	}
}

type packetsTo struct {
	net.PacketConn
	addr net.Addr
}

func (p packetsTo) Write(packet []byte) (int, error) { return p.WriteTo(packet, p.addr) }

// reach pins peer at other endpoints than its own.
func (n *node) reach(peer *node, endpoints ...string) {
	n.put(localapi.Peer{Name: peer.Name, AID: peer.AID, Endpoints: endpoints})
}

// pathTo returns the path that status shows for a peer.
func (n *node) pathTo(peer string) localapi.Path {
	for _, path := range n.daemon.Status().Paths {
		if path.Peer == peer {
			return path
		}
	}
	return localapi.Path{}
}
