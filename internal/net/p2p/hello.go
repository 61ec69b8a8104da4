package p2p

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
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

// A hello goes each way on a stream of its own. It says whose host this is, and
// that the connection lives.
type hello struct {
	// Voucher is the root key's certificate for a key in memory. A relay has none.
	Voucher []byte `json:"voucher,omitempty"`
	// Binding is that key's signature on the two hosts. The host key outlives a
	// rotation, so a certificate for it alone would serve whoever stole the old home.
	Binding []byte `json:"binding,omitempty"`
	// SeenAs, from a relay, is where the connection comes from.
	SeenAs string `json:"seen_as,omitempty"`
	// Refusal says why the other's voucher was not taken.
	Refusal string `json:"refusal,omitempty"`
}

// A credential is a hello's voucher and binding, once made or checked.
type credential struct {
	hello   hello
	voucher *rootcert.Certificate
}

func bound(speaker, hearer peer.ID) []byte {
	digest := sha256.Sum256([]byte("parley libp2p binding 1\n" + speaker.String() + "\n" + hearer.String()))
	return digest[:]
}

// introduce returns our hello.
func (n *node) introduce(ctx context.Context, s *session) (hello, error) {
	if n.Voucher == nil {
		return hello{SeenAs: s.RemoteMultiaddr().String()}, nil
	}
	cert, err := n.Voucher(ctx)
	if err != nil {
		return hello{}, err
	}
	if ours := s.ours.Load(); ours != nil && bytes.Equal(ours.hello.Voucher, cert.Leaf.Raw) {
		return ours.hello, nil
	}
	ours := hello{Voucher: cert.Leaf.Raw}
	if ours.Binding, err = cert.PrivateKey.(crypto.Signer).Sign(rand.Reader, bound(n.ID(), s.RemotePeer()), crypto.SHA256); err != nil {
		return hello{}, err
	}
	s.ours.Store(&credential{hello: ours})
	return ours, nil
}

// verify returns the voucher in a hello, if some root key vouches for the speaker.
func (h hello) verify(speaker, hearer peer.ID) (*rootcert.Certificate, error) {
	if cert, err := x509.ParseCertificate(h.Voucher); err == nil {
		key, _ := cert.PublicKey.(*ecdsa.PublicKey)
		if v := rootcert.Read(cert, rootcert.Host); v != nil && key != nil && ecdsa.VerifyASN1(key, bound(speaker, hearer), h.Binding) {
			return v, nil
		}
	}
	return nil, fault.ServerUnverified.Errorf("no root key vouches for the libp2p host %s", speaker)
}

// learn keeps the credential in their hello. A bad one takes away the last.
func (n *node) learn(s *session, theirs hello) (err error) {
	defer n.judge(s)
	c := s.theirs.Load()
	if c == nil || !bytes.Equal(c.hello.Voucher, theirs.Voucher) {
		c = &credential{hello: theirs}
		c.voucher, err = theirs.verify(s.RemotePeer(), n.ID())
	}
	if err == nil {
		err = c.voucher.CheckDates(n.Now())
	}
	if err != nil {
		c = nil
	}
	s.theirs.Store(c)
	return err
}

func (n *node) answerHello(s network.Stream) {
	ctx, cancel := context.WithTimeout(n.life, stallTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = s.Reset() })()
	from := n.session(s.Conn())
	theirs, err := readHello(s)
	var ours hello
	if err == nil {
		ours, err = n.introduce(ctx, from)
	}
	if err != nil {
		_ = s.Reset()
		return
	}
	if err := n.learn(from, theirs); err != nil {
		ours.Refusal = string(fault.CodeOf(err))
	}
	_ = json.NewEncoder(s).Encode(ours)
	s.Close()
}

// greet exchanges hellos. What it says of the other's voucher is in s.
func (n *node) greet(ctx context.Context, s *session) error {
	s.sought.Store(true)
	ours, err := n.introduce(ctx, s)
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
	if socket, err := p2paddr.ParseSocket(theirs.SeenAs); err == nil && theirs.Voucher == nil {
		s.seenAs.Store(&socket)
	}
	if err := n.learn(s, theirs); errors.Is(err, fault.ClockDisagreement) {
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
