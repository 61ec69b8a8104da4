package p2p

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/strictjson"
	"github.com/parley-agents/parley/internal/wire/p2paddr"
	"github.com/parley-agents/parley/internal/wire/rootcert"
)

const (
	helloProtocol = "/parley/hello/1"
	maxHello      = 32 << 10
)

// A hello is sent in each direction on a stream of its own. It says which root key the host acts for, and
// shows that the connection works.
type hello struct {
	// Certificate is the root key's certificate for a key in memory. A relay has none.
	Certificate []byte `json:"voucher,omitempty"`
	// Binding is that key's signature over both host IDs. A certificate for the host key itself would not do:
	// that key survives a rotation, so whoever stole the old home could use it.
	Binding []byte `json:"binding,omitempty"`
	// SeenAs is sent by a relay. It is the address from which the connection arrives.
	SeenAs string `json:"seen_as,omitempty"`
	// Refusal is the code with which the other side's certificate was rejected.
	Refusal string `json:"refusal,omitempty"`
}

// A credential is a hello that has been verified, with its parsed certificate.
type credential struct {
	hello hello
	cert  *rootcert.Certificate
}

func bindingDigest(speaker, hearer peer.ID) []byte {
	digest := sha256.Sum256([]byte("parley libp2p binding 1\n" + speaker.String() + "\n" + hearer.String()))
	return digest[:]
}

// A greeter exchanges hellos, and records in each session who is at its other end.
type greeter struct {
	life        context.Context
	self        peer.ID
	certificate func(context.Context) (*tls.Certificate, error) // nil at a relay
	now         func() time.Time
	sessions    *sessionTable
}

func (g *greeter) ourHello(ctx context.Context, s *session) (hello, error) {
	if g.certificate == nil {
		return hello{SeenAs: s.RemoteMultiaddr().String()}, nil
	}
	cert, err := g.certificate(ctx)
	if err != nil {
		return hello{}, err
	}
	if ours := s.ours.Load(); ours != nil && bytes.Equal(ours.Certificate, cert.Leaf.Raw) {
		return *ours, nil
	}
	ours := hello{Certificate: cert.Leaf.Raw}
	if ours.Binding, err = cert.PrivateKey.(crypto.Signer).Sign(rand.Reader, bindingDigest(g.self, s.RemotePeer()), crypto.SHA256); err != nil {
		return hello{}, err
	}
	s.ours.Store(&ours)
	return ours, nil
}

// verify returns the certificate in a hello, if a root key signed it and it is bound to these two hosts.
func (h hello) verify(speaker, hearer peer.ID) (*rootcert.Certificate, error) {
	if cert, err := x509.ParseCertificate(h.Certificate); err == nil {
		key, _ := cert.PublicKey.(*ecdsa.PublicKey)
		if v := rootcert.Read(cert, rootcert.Host); v != nil && key != nil && ecdsa.VerifyASN1(key, bindingDigest(speaker, hearer), h.Binding) {
			return v, nil
		}
	}
	return nil, fault.ServerUnverified.Errorf("no root key vouches for the libp2p host %s", speaker)
}

// remember verifies their hello and stores it in the session. An invalid hello removes the earlier one.
func (g *greeter) remember(s *session, theirs hello) (err error) {
	defer g.sessions.classify(s)
	c := s.theirs.Load()
	if c == nil || !bytes.Equal(c.hello.Certificate, theirs.Certificate) {
		c = &credential{hello: theirs}
		c.cert, err = theirs.verify(s.RemotePeer(), g.self)
	}
	if err == nil {
		err = c.cert.CheckDates(g.now())
	}
	if err != nil {
		c = nil
	}
	s.theirs.Store(c)
	return err
}

func (g *greeter) answer(s network.Stream) {
	ctx, cancel := context.WithTimeout(g.life, stallTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	from := g.sessions.get(s.Conn())
	theirs, err := readHello(s)
	var ours hello
	if err == nil {
		ours, err = g.ourHello(ctx, from)
	}
	if err != nil {
		_ = s.Reset()
		return
	}
	if err := g.remember(from, theirs); err != nil {
		ours.Refusal = string(fault.CodeOf(err))
	}
	_ = json.NewEncoder(s).Encode(ours)
	s.Close()
}

// greet exchanges hellos, and stores the other side's credential in s.
func (g *greeter) greet(ctx context.Context, s *session) error {
	s.outgoing.Store(true)
	ours, err := g.ourHello(ctx, s)
	if err != nil {
		return err
	}
	stream, err := s.open(ctx, helloProtocol)
	if err != nil {
		return err
	}
	defer stream.Close()
	defer context.AfterFunc(ctx, func() { _ = stream.Reset() })()
	sent := time.Now()
	if err := errors.Join(json.NewEncoder(stream).Encode(ours), stream.CloseWrite()); err != nil {
		return err
	}
	theirs, err := readHello(stream)
	if err != nil {
		return err
	}
	s.rtt.Store(int64(time.Since(sent)))
	if socket, err := p2paddr.ParseSocket(theirs.SeenAs); err == nil && theirs.Certificate == nil {
		s.seenAs.Store(&socket)
	}
	err = g.remember(s, theirs)
	if errors.Is(err, fault.ClockDisagreement) {
		return err
	}
	return theirs.refusal(s)
}

func (h hello) refusal(s *session) error {
	switch fault.Code(h.Refusal) {
	case "":
		return nil
	case fault.ClockDisagreement:
		return fault.ClockDisagreement.Errorf("by the clock of %s, our voucher is not valid now", s.RemotePeer())
	}
	return fault.Unreachable.Errorf("%s refused our voucher", s.RemotePeer())
}

func readHello(r io.Reader) (h hello, err error) {
	data, err := io.ReadAll(io.LimitReader(r, maxHello+1))
	if err != nil {
		return h, err
	}
	if len(data) > maxHello || strictjson.Unmarshal(data, &h) != nil {
		return hello{}, errors.New("its hello is malformed")
	}
	return h, nil
}
