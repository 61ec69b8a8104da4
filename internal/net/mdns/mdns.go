// Package mdns finds the hosts that offer _parley._udp on the local IPv4 networks. Start with [Ask] and
// [Listen]. It uses only the one-shot queries of RFC 6762, so nothing is announced or cached.
package mdns

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"time"

	dns "golang.org/x/net/dns/dnsmessage"
	"golang.org/x/net/ipv4"
	"golang.org/x/time/rate"

	"github.com/parley-agents/parley/internal/base/fault"
)

const (
	maxPacket = 1500
	// maxAnswers bounds the work of one question, and answersPerSecond that of a responder.
	maxAnswers       = 4096
	answersPerSecond = 50
	// firstRepeat doubles with each repeat of a question. Multicast is often lost.
	firstRepeat = 100 * time.Millisecond
	rejoinEvery = 2 * time.Second
)

var group = &net.UDPAddr{IP: net.IPv4(224, 0, 0, 251), Port: 5353}

// A link is our address on one local network.
type link struct {
	net.Interface
	prefix netip.Prefix
}

func links() (found []link) {
	const wanted = net.FlagUp | net.FlagMulticast
	interfaces, _ := net.Interfaces()
	for _, i := range interfaces {
		if i.Flags&(wanted|net.FlagPointToPoint) != wanted {
			continue
		}
		addrs, _ := i.Addrs()
		for _, addr := range addrs {
			if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr().Is4() {
				found = append(found, link{i, prefix})
			}
		}
	}
	return found
}

// localAddrFor returns our address on a neighbour's network.
func localAddrFor(links []link, neighbour netip.Addr) (netip.Addr, bool) {
	for _, l := range links {
		if l.prefix.Contains(neighbour) {
			return l.prefix.Addr(), true
		}
	}
	return netip.Addr{}, false
}

// Ask passes the TXT record of each answer to heard, until heard returns false or ctx ends.
func Ask(ctx context.Context, heard func(sender netip.Addr, text []string) (more bool)) error {
	local := links()
	if len(local) == 0 {
		return fault.Unreachable.Errorf("no network here carries IPv4 multicast").WithRemedy("Join a local network, or use the line that `parley id` prints.")
	}
	conn, err := net.ListenUDP("udp4", nil)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		defer conn.Close()
		repeatQuestion(ctx, ipv4.NewPacketConn(conn), local)
	}()
	packet := make([]byte, maxPacket)
	for range maxAnswers {
		n, from, err := conn.ReadFromUDPAddrPort(packet)
		if err != nil {
			break
		}
		if _, near := localAddrFor(local, from.Addr().Unmap()); near && !heard(from.Addr().Unmap(), readAnswer(packet[:n])) {
			break
		}
	}
	return nil
}

func repeatQuestion(ctx context.Context, conn *ipv4.PacketConn, local []link) {
	for wait := firstRepeat; ; wait *= 2 {
		for _, l := range local {
			if conn.SetMulticastInterface(&l.Interface) == nil {
				_, _ = conn.WriteTo(question(), nil, group)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

// A Responder answers until it is closed.
type Responder struct {
	conn    net.PacketConn
	closed  chan struct{}
	running sync.WaitGroup
}

// Listen answers with the text that describe gives for our address on the
// asker's network, unless that is nil.
func Listen(describe func(local netip.Addr) []string) (*Responder, error) {
	// For a multicast address the port is shared, as it must be with the system's own responder.
	conn, err := net.ListenPacket("udp4", group.String())
	if err != nil {
		return nil, fault.ListenFailed.Errorf("mDNS: %w", err).WithRemedy("Leave out `p2p.mdns`.")
	}
	r := &Responder{conn: conn, closed: make(chan struct{})}
	r.join()
	r.running.Go(r.rejoin)
	r.running.Go(func() { r.answer(describe) })
	return r, nil
}

func (r *Responder) join() {
	for _, l := range links() {
		_ = ipv4.NewPacketConn(r.conn).JoinGroup(&l.Interface, group) // it fails where we are a member
	}
}

// rejoin follows interfaces as they come up.
func (r *Responder) rejoin() {
	for {
		select {
		case <-r.closed:
			return
		case <-time.After(rejoinEvery):
			r.join()
		}
	}
}

// answer replies only to neighbours, so that a remote attacker cannot use us to reflect traffic.
func (r *Responder) answer(describe func(netip.Addr) []string) {
	pace, packet := rate.NewLimiter(answersPerSecond, answersPerSecond), make([]byte, maxPacket)
	for {
		n, from, err := r.conn.ReadFrom(packet)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		id, asked := readQuestion(packet[:n])
		if err != nil || !asked || !pace.Allow() {
			continue
		}
		if local, near := localAddrFor(links(), from.(*net.UDPAddr).AddrPort().Addr().Unmap()); near {
			if reply := answer(id, describe(local)); reply != nil {
				_, _ = r.conn.WriteTo(reply, from)
			}
		}
	}
}

// Close stops the answers.
func (r *Responder) Close() error {
	close(r.closed)
	defer r.running.Wait()
	return r.conn.Close()
}

const (
	service = "_parley._udp.local."
	// answerLife is the most seconds that RFC 6762 allows in the answer to a one-shot query.
	answerLife = 10
)

var whoOffers = dns.Question{Name: dns.MustNewName(service), Type: dns.TypePTR, Class: dns.ClassINET}

func question() []byte {
	packet, _ := (&dns.Message{Questions: []dns.Question{whoOffers}}).Pack()
	return packet
}

func readQuestion(packet []byte) (id uint16, ours bool) {
	var p dns.Parser
	header, err := p.Start(packet)
	if err != nil || header.Response {
		return 0, false
	}
	q, err := p.Question()
	return header.ID, err == nil && q.Type == dns.TypePTR && strings.EqualFold(q.Name.String(), service)
}

// answer returns nil for text that is missing or does not fit.
func answer(id uint16, text []string) []byte {
	digest := sha256.Sum256([]byte(strings.Join(text, "\n")))
	instance := dns.MustNewName(fmt.Sprintf("%x.%s", digest[:8], service))
	packet, err := (&dns.Message{
		Header:    dns.Header{ID: id, Response: true, Authoritative: true},
		Questions: []dns.Question{whoOffers},
		Answers: []dns.Resource{
			{Header: dns.ResourceHeader{Name: whoOffers.Name, Class: dns.ClassINET, TTL: answerLife}, Body: &dns.PTRResource{PTR: instance}},
			{Header: dns.ResourceHeader{Name: instance, Class: dns.ClassINET, TTL: answerLife}, Body: &dns.TXTResource{TXT: text}},
		},
	}).Pack()
	if err != nil || len(text) == 0 || len(packet) > maxPacket {
		return nil
	}
	return packet
}

// readAnswer returns the text of the first instance in a packet, or nil.
func readAnswer(packet []byte) []string {
	var p dns.Parser
	if header, err := p.Start(packet); err != nil || !header.Response || p.SkipAllQuestions() != nil {
		return nil
	}
	for {
		record, err := p.Answer()
		if err != nil {
			return nil
		}
		if txt, ok := record.Body.(*dns.TXTResource); ok && strings.HasSuffix(record.Header.Name.String(), "."+service) {
			return txt.TXT
		}
	}
}
