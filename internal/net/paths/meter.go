package paths

import (
	"io"
	"sync"
	"time"
)

// A link counts as busy for busyFor after it exceeds busyCalls or busyBytes in one second. A busy link moves
// to TCP, because QUIC runs in user space and costs more CPU.
const (
	busyCalls = 20
	busyBytes = 4 << 20
	busyFor   = 30 * time.Second
)

type meter struct {
	exceeded timestamp

	mu           sync.Mutex
	second       timestamp
	calls, bytes int64
}

func (m *meter) add(calls, bytes int64, now time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.second.within(time.Second, now) {
		m.second.set(now)
		m.calls, m.bytes = 0, 0
	}
	m.calls, m.bytes = m.calls+calls, m.bytes+bytes
	if m.calls > busyCalls || m.bytes > busyBytes {
		m.exceeded.set(now)
	}
}

func (m *meter) busy(now time.Time) bool { return m.exceeded.within(busyFor, now) }

// metered counts the bytes of a long body as they arrive.
type metered struct {
	io.ReadCloser
	set *Set
}

func (m *metered) Read(p []byte) (int, error) {
	n, err := m.ReadCloser.Read(p)
	m.set.load.add(0, int64(n), m.set.now())
	return n, err
}
