package audit_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/audit"
)

func TestAWeekOfFloodRotatesNothingAway(t *testing.T) {
	file, now, observed := filepath.Join(t.TempDir(), "log"), time.Now(), 0
	l, err := audit.Open(file, 1<<20, key, func() time.Time { return now }, func(*audit.Entry) { observed++ })
	require.NoError(t, err)
	l.Record(audit.Entry{Path: "/real"}, nil)
	const flood = 7 * 24 * 60
	for i := range flood {
		now = now.Add(time.Minute)
		e := audit.Entry{Direction: audit.In, Remote: fmt.Sprintf("10.0.%d.%d:1", i/256, i%256), Path: strings.Repeat("\x00", 100)}
		switch e.Stranger = true; i % 3 {
		case 0:
			l.Record(e, fault.RateLimited.Errorf("too many"))
		case 1:
			e.Inquiry = true
			l.Record(e, nil)
		case 2:
			e.Stranger, e.Peer = false, "alice"
			l.Record(e, fault.ReplayDetected.Errorf("seen before"))
		}
	}
	assert.Equal(t, flood+1, observed)
	l.Record(audit.Entry{Peer: "alice", Path: "/refused"}, fault.PolicyViolation.Errorf("no"))
	l.Record(audit.Entry{Stranger: true, Path: "/open"}, nil)
	require.NoError(t, l.Close())

	entries := read(t, file, 0)
	last := entries[len(entries)-3:]
	assert.Equal(t, []string{"/real", "/refused", "/open"}, []string{entries[0].Path, last[0].Path, last[1].Path})
	assert.Equal(t, audit.EventOmitted, last[2].Event)
	assert.Equal(t, fmt.Sprint(flood-(len(entries)-4), " entries about strangers were left out"), last[2].Reason)
}

func TestAFloodLeavesOtherSourcesALine(t *testing.T) {
	file := filepath.Join(t.TempDir(), "log")
	l := open(t, file)
	refuse := func(remote string) {
		l.Record(audit.Entry{Stranger: true, Remote: remote}, fault.PeerUnknown.Errorf("a stranger"))
	}
	for i := range 1000 {
		refuse(fmt.Sprint("192.0.2.1:", i))
	}
	refuse("192.0.2.2:1")
	entries := read(t, file, 0)
	assert.Less(t, len(entries), 200)
	assert.Equal(t, "192.0.2.2:1", entries[len(entries)-1].Remote)
}
