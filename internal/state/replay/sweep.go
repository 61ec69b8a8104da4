package replay

import (
	"cmp"
	"slices"
	"time"
)

func (s *Store) sweepUntilStopped() {
	defer close(s.stopped)
	for ticks := time.Tick(sweepInterval); ; {
		select {
		case <-ticks:
			s.sweep()
		case <-s.stop:
			return
		}
	}
}

// sweep drops expired tables, once the state on disk says what they held. An
// idle store is left alone.
func (s *Store) sweep() {
	now := s.now().Unix()
	var expired []marks
	active := false
	for i := range s.shards {
		found, wasActive := s.shards[i].survey(now)
		expired, active = append(expired, found...), active || wasActive
	}
	if len(expired) == 0 && !active {
		return
	}
	err := s.save(func(st *state) {
		st.Active = now
		for _, m := range expired {
			st.Forgotten, st.ForgottenElastic = st.Forgotten.with(m.until, now), st.ForgottenElastic.with(m.made, now)
		}
	})
	if err != nil {
		return // the tables stay, and the next sweep tries again
	}
	for i := range s.shards {
		s.shards[i].drop(now, s.state.Load())
	}
}

// marks are the ranges of time that a table covers. They are all that is kept once it is dropped.
type marks struct{ until, made span }

// A span is a range of Unix times, both ends included. The zero value is empty.
type span struct {
	From int64 `json:"from"`
	To   int64 `json:"to"`
}

func (sp *span) include(t int64) {
	if *sp == (span{}) {
		*sp = span{t, t}
	}
	*sp = span{min(sp.From, t), max(sp.To, t)}
}

// spans are sorted and do not overlap. A single latest time would be as safe, but after a clock had run a
// year ahead it would refuse everything for a year.
type spans []span

const maxSpans = 64

func (ss spans) covers(sp span) bool {
	return sp == span{} || slices.ContainsFunc(ss, func(have span) bool { return have.From <= sp.From && sp.To <= have.To })
}

// with returns new spans that cover ss and sp. To stay within maxSpans they
// may cover a gap too.
func (ss spans) with(sp span, now int64) spans {
	if ss.covers(sp) {
		return ss
	}
	var out spans
	for _, have := range ss {
		if have.To+1 < sp.From || sp.To+1 < have.From {
			out = append(out, have)
		} else {
			sp = span{min(sp.From, have.From), max(sp.To, have.To)}
		}
	}
	at, _ := slices.BinarySearchFunc(out, sp.From, func(have span, from int64) int { return cmp.Compare(have.From, from) })
	out = slices.Insert(out, at, sp)
	if len(out) > maxSpans {
		i := out.narrowestPastGap(now)
		out = slices.Replace(out, i-1, i+1, span{out[i-1].From, out[i].To})
	}
	return out
}

// narrowestPastGap returns the index of the span that follows that gap.
func (ss spans) narrowestPastGap(now int64) int {
	gap := func(i int) int64 { return ss[i].From - ss[i-1].To }
	best := 1
	for i := 2; i < len(ss) && ss[i].From <= now; i++ {
		if gap(i) < gap(best) {
			best = i
		}
	}
	return best
}
