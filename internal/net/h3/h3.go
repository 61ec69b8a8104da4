// Package h3 is HTTP/3 between parleys. Start with [Server], which answers as the TCP listener does, or with
// [Client], which calls one endpoint. Neither uses 0-RTT data, which anyone on the path could replay.
package h3

import (
	"os"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

const (
	// MaxStreams is how many requests one connection carries at once.
	MaxStreams = 64
	// maxUniStreams leaves room beyond the three that HTTP/3 needs.
	maxUniStreams = 8

	handshakeSilence = 3 * time.Second
	// A connection from which no packet arrives for maxSilence is dead.
	maxSilence = 20 * time.Second
	keepAlive  = 5 * time.Second

	// settingParley in SETTINGS marks the server as a parley. Another program may hold the UDP side of a
	// port, and need not serve what the TCP side does.
	settingParley = 0x7061726c

	codeNoError = quic.ApplicationErrorCode(http3.ErrCodeNoError)
	codeLimit   = quic.ApplicationErrorCode(http3.ErrCodeExcessiveLoad)
)

// silenceBufferWarning keeps quic-go from advising, on the terminal, a kernel
// setting that matters only to bulk transfers. It has no other switch.
var silenceBufferWarning = sync.OnceFunc(func() {
	_ = os.Setenv("QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING", "true")
})
