package connlimit

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// acquireAll acquires a slot for each name, whose first letter is its source.
func acquireAll(c *Limiter, evicted *[]string, names string) map[string]*Slot {
	slots := map[string]*Slot{}
	for name := range strings.FieldsSeq(names) {
		slots[name] = c.Acquire(name[:1], func(limit string) { *evicted = append(*evicted, name+": "+limit) })
	}
	return slots
}

func TestTheLargestSourceGivesWay(t *testing.T) {
	var evicted []string
	acquireAll(New(4, "guests"), &evicted, "p1 f1 o1 f2 f3 p2")
	assert.Equal(t, []string{"f1: 4 guests", "f2: 4 guests"}, evicted)
}

func TestASourceAtItsOwnLimitLosesItsOldestSlot(t *testing.T) {
	var evicted []string
	acquireAll(NewPerSource(Limit{5, "in all"}, Limit{2, "each"}), &evicted, "a1 a2 b1 b2 b3 c1 d1")
	assert.Equal(t, []string{"b1: 2 each", "a1: 5 in all"}, evicted)
}

func TestWhoeverKeepsToItsShareStays(t *testing.T) {
	var evicted []string
	slots := acquireAll(New(4, "guests"), &evicted, "f1 o1 f2 f3")
	for _, held := range []struct {
		name string
		miB  int64
	}{{"f1", 2}, {"o1", 3}, {"f2", 3}, {"f3", 3}} {
		slots[held.name].Hold(held.miB<<20, 8<<20)
	}
	assert.Equal(t, []string{"f2: 8 MiB for guests"}, evicted)
}

func TestBoundsHoldAndNothingIsLeft(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, slots := New(5, "guests"), []*Slot(nil)
		join := func(t *rapid.T) {
			evictions := 0
			slots = append(slots, c.Acquire(rapid.SampledFrom([]string{"a", "b", "c"}).Draw(t, "source"), func(string) {
				evictions++
				require.Equal(t, 1, evictions)
			}))
		}
		join(t)
		t.Repeat(map[string]func(*rapid.T){
			"join": join,
			"hold": func(t *rapid.T) {
				slots[rapid.IntRange(0, len(slots)-1).Draw(t, "i")].Hold(rapid.Int64Range(0, 120).Draw(t, "bytes"), 100)
			},
			"leave": func(t *rapid.T) { slots[rapid.IntRange(0, len(slots)-1).Draw(t, "i")].Release() },
			"":      func(t *rapid.T) { require.True(t, c.slots.Len() <= 5 && c.bytes <= 100) },
		})
		for _, m := range slots {
			m.Release()
		}
		assert.Empty(t, c.sources)
		assert.Zero(t, c.bytes)
	})
}

// A guest is a tracked connection.
type guest struct {
	*Conn
	closed string
}

func enter(d *Tracker, sent int64) *guest {
	g := &guest{}
	if g.Conn = d.Track("192.0.2.1:1", func(limit string) { g.closed = limit }); sent > 0 {
		g.received(sent)
	}
	synctest.Wait()
	return g
}

func TestEachKindDisplacesOnlyItsOwn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		alarms := 0
		d := NewTracker(8, func(_, _ string) { alarms++ })
		peer, newcomer, silent := enter(d, 1), enter(d, 1), enter(d, 0)
		Authenticated(peer.Context(t.Context()))
		for range 100 {
			enter(d, 0)
		}
		assert.Equal(t, "32 connections that have sent nothing", silent.closed)
		assert.Empty(t, newcomer.closed)
		for range 100 {
			enter(d, 1)
		}
		assert.Equal(t, "8 connections without an authenticated call", newcomer.closed)
		assert.Empty(t, peer.closed)
		assert.Equal(t, 1, alarms)
	})
}

func TestHeadersAndRequestsWeighButABodyThatIsReadDoesNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const full = "2 MiB for connections without an authenticated call"
		d := NewTracker(64, func(_, _ string) {})
		begin := func(g *guest, body string) *http.Request {
			r, _ := Begin(httptest.NewRequestWithContext(g.Context(context.Background()), http.MethodPost, "/", strings.NewReader(body)))
			synctest.Wait()
			return r
		}
		uploader := enter(d, 100)
		for body := begin(uploader, strings.Repeat("x", 8<<20)).Body; ; {
			uploader.received(4096)
			if _, err := io.CopyN(io.Discard, body, 4096); err != nil {
				break
			}
		}
		first := enter(d, 100<<10)
		enter(d, 100<<10).Release()
		assert.Equal(t, full, first.closed)

		streams := enter(d, 100)
		for range 128 {
			begin(streams, "")
		}
		assert.Equal(t, full, streams.closed)
		assert.Empty(t, uploader.closed)
	})
}
