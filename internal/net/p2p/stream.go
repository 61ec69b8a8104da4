package p2p

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	"github.com/multiformats/go-multistream"

	"github.com/parley-agents/parley/internal/wire/p2paddr"
)

// A stream notes each sign of life, and gives up its place when it ends.
type stream struct {
	network.Stream
	session *session
	release func()
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	if n > 0 {
		s.session.hear()
	}
	return n, err
}

func (s *stream) Close() error {
	s.release()
	return s.Stream.Close()
}

func (s *stream) Reset() error { return s.ResetWithError(network.StreamNoError) }

func (s *stream) ResetWithError(code network.StreamErrorCode) error {
	s.release()
	return s.Stream.ResetWithError(code)
}

// accept hands a stream that the other end has opened to its protocol.
func (n *node) accept(raw network.Stream) {
	from := n.session(raw.Conn())
	s := &stream{raw, from, sync.OnceFunc(func() { from.streams.Add(-1) })}
	allowed := strangerStreams
	if from.trusted() || from.sought.Load() {
		allowed = peerStreams
	}
	if int(from.streams.Add(1)) > allowed.max {
		n.gate.alarm.hit(allowed, from.source())
		_ = s.ResetWithError(network.StreamResourceLimitExceeded)
		return
	}
	_ = s.SetDeadline(time.Now().Add(stallTimeout))
	id, handle, err := n.Mux().Negotiate(s)
	if err != nil || !n.mayOpen(from, id) {
		_ = s.ResetWithError(network.StreamGated)
		return
	}
	_ = s.SetDeadline(time.Time{})
	_ = handle(id, s)
}

func (n *node) mayOpen(from *session, id protocol.ID) bool {
	switch id {
	case httpProtocol, circuit.ProtoIDv2Hop:
		return from.theirs.Load() != nil
	case circuit.ProtoIDv2Stop:
		return slices.ContainsFunc(n.Config.Relays, func(r p2paddr.Addr) bool { return r.Host == from.RemotePeer() })
	case holepunch.Protocol:
		return from.trusted()
	}
	return id == helloProtocol
}

// open returns a stream that the other end has agreed to.
func (s *session) open(ctx context.Context, protocols ...protocol.ID) (*stream, error) {
	raw, err := s.NewStream(ctx)
	if err != nil {
		return nil, err
	}
	opened := &stream{raw, s, func() {}}
	keep := context.AfterFunc(ctx, func() { _ = raw.Reset() })
	_, err = multistream.SelectOneOf(protocols, opened)
	if !keep() {
		err = ctx.Err()
	}
	if err != nil {
		_ = raw.Reset()
		return nil, err
	}
	return opened, nil
}

// NewStream is how libp2p's relay and hole punching open streams. A relay is
// shown our voucher first, and nothing else is dialled for.
func (n *node) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, stallTimeout)
	defer cancel()
	var to *session
	var err error
	if slices.Contains(protocols, circuit.ProtoIDv2Hop) {
		to, err = n.reach(ctx, id, callPatience, nil)
	} else if sessions := n.sessionsWith(id); len(sessions) > 0 {
		to = sessions[0]
	} else {
		err = network.ErrNoConn
	}
	if err != nil {
		return nil, err
	}
	s, err := to.open(ctx, protocols...)
	if err != nil {
		return nil, err
	}
	return s, nil
}

// isFull reports whether a stream was refused for a limit.
func isFull(err error) bool {
	refusal, ok := errors.AsType[*network.StreamError](err)
	return ok && refusal.ErrorCode == network.StreamResourceLimitExceeded
}
