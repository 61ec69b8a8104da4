package main

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/parley-agents/parley/keys"
)

// The names of the two contenders that are not rivals.
const (
	ours      = "parley"
	floorName = "signatures alone"
)

// A metric is something that a turn measures.
type metric struct {
	name, unit string
	isRate     bool // more is better
}

var (
	rate      = metric{"rate", "calls/s", true}
	bandwidth = metric{"bandwidth", "MiB/s", true}
	latency   = metric{"median", "µs", false}
	tail      = metric{"99th percentile", "µs", false}
	cpuTime   = metric{"processor time", "µs", false}
	startTime = metric{"start", "ms", false}
	startCPU  = metric{"processor time to start", "ms", false}
	memory    = metric{"memory", "MiB", false}
)

type sample map[metric]float64

// A contender is parley or a rival. Its turn does the work for about the given time, and at least
// once.
type contender struct {
	name string
	turn func(time.Duration) sample
}

// results holds each contender's sample from each round.
type results map[string][]sample

// interleave gives each contender a turn in every round, so that a change in
// the machine's pace falls on all alike. The order rotates, and a first round
// that opens connections and fills caches is left out.
func (r *rig) interleave(contenders ...contender) results {
	got := results{}
	for round := range r.rounds + 1 {
		for i := range contenders {
			check(r.ctx.Err())
			c := contenders[(round+i)%len(contenders)]
			var s sample
			if err := try(func() { s = c.turn(r.duration) }); err != nil {
				check(fmt.Errorf("%s: %w", c.name, err))
			} else if round > 0 {
				got[c.name] = append(got[c.name], s)
			}
		}
	}
	return got
}

// repeat is a turn of one operation after another. prepare makes what each one
// needs, outside the timing, and returns it.
func repeat(d time.Duration, prepare func() (operation func())) sample {
	var took []float64
	for start := time.Now(); took == nil || time.Since(start) < d; {
		operation := prepare()
		began := time.Now()
		operation()
		took = append(took, micros(time.Since(began)))
	}
	return oneAtATime(took)
}

// oneAtATime sums up operations that took so many microseconds each.
func oneAtATime(took []float64) sample {
	total := 0.0
	for _, t := range took {
		total += t
	}
	return sample{latency: quantile(took, 0.5), rate: 1e6 * float64(len(took)) / total}
}

// signatures counts the Ed25519 operations that a piece of work cannot do without.
type signatures struct {
	Signed   int `json:"signed"`
	Verified int `json:"verified"`
}

func (s signatures) String() string {
	if s.Signed == 0 {
		return fmt.Sprintf("%d verified", s.Verified)
	}
	return fmt.Sprintf("%d signed, %d verified", s.Signed, s.Verified)
}

// floor does them and nothing else, with parley's own code and a key that is ready.
func (s signatures) floor() contender {
	key, message := must(keys.Generate(keys.Ed25519)), block[:400]
	signature, verifier := must(key.Sign(message)), key.Public().Verifier()
	operation := func() {
		for range s.Signed {
			must(key.Sign(message))
		}
		for range s.Verified {
			if !verifier.Verify(message, signature) {
				check(errors.New("a sound signature was refused"))
			}
		}
	}
	return contender{floorName, func(d time.Duration) sample { return repeat(d/10, func() func() { return operation }) }}
}

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// quantile interpolates between the two nearest values.
func quantile(values []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	whole, part := math.Modf(q * float64(len(sorted)-1))
	low, high := sorted[int(whole)], sorted[min(int(whole)+1, len(sorted)-1)]
	return low + part*(high-low)
}
