package p2p

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multistream"
)

// A stream records when its session was last heard from, and frees its place in the stream limit when it ends.
type stream struct {
	network.Stream
	session *session
	release func()
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	if n > 0 {
		s.session.lastHeard.Store(uptime())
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

// open opens a stream and negotiates its protocol.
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

// isFull reports whether a stream was refused for a limit.
func isFull(err error) bool {
	refusal, ok := errors.AsType[*network.StreamError](err)
	return ok && refusal.ErrorCode == network.StreamResourceLimitExceeded
}
