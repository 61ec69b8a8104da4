package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"
)

type report struct {
	Version   int      `json:"version"`
	Date      string   `json:"date"`
	Processor string   `json:"processor"`
	Cores     int      `json:"cores"`
	System    string   `json:"system"`
	Rounds    int      `json:"rounds"`
	Turn      string   `json:"turn"`
	Figures   []figure `json:"figures"`
}

func newReport(o options) *report {
	info, _ := os.ReadFile("/proc/cpuinfo")
	processor := "an unnamed processor"
	for line := range strings.Lines(string(info)) {
		if name, value, _ := strings.Cut(line, ":"); strings.TrimSpace(name) == "model name" {
			processor = strings.TrimSpace(value)
		}
	}
	return &report{
		Version: 1, Date: time.Now().Format(time.DateOnly), Processor: processor, Cores: runtime.NumCPU(),
		System: fmt.Sprintf("%s/%s, %s", runtime.GOOS, runtime.GOARCH, runtime.Version()), Rounds: o.rounds, Turn: o.duration.String(),
	}
}

func (r *report) conditions() string {
	return fmt.Sprintf("Measured on %s with %d cores of %s, %s: %d rounds of %s.", r.Date, r.Cores, r.Processor, r.System, r.Rounds, r.Turn)
}

func (r *report) writeJSON(path string) error {
	text, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	return os.WriteFile(path, append(text, '\n'), 0o600)
}

// number has fewer decimals as v grows.
func number(v float64) string {
	switch {
	case v >= 100:
		return whole(int(math.Round(v)))
	case v >= 10:
		return fmt.Sprintf("%.1f", v)
	default:
		return fmt.Sprintf("%.2f", v)
	}
}

func whole(n int) string {
	text := strconv.Itoa(n)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

// with writes the median, a unit, and the quartiles if there was more than one round.
func (s series) with(unit string) string {
	if len(s.Rounds) == 1 {
		return number(s.Median) + unit
	}
	return fmt.Sprintf("%s%s (%s–%s)", number(s.Median), unit, number(s.Low), number(s.High))
}

func (f figure) ratio() string {
	switch {
	case f.Ratio == nil:
		return ""
	case f.IsSpeed:
		return f.Ratio.with("× the speed")
	default:
		return f.Ratio.with("× the time")
	}
}

func (f figure) verdict() string {
	if f.Target == nil {
		return ""
	}
	text := fmt.Sprintf("at least %g×", f.Target.AtLeast)
	if f.Ratio == nil {
		text = fmt.Sprintf("at most %g %s", f.Target.AtMost, f.Unit)
	} else if !f.IsSpeed {
		text = fmt.Sprintf("at most %g×", f.Target.AtMost)
	}
	if f.Target.Met {
		return text + ": met"
	}
	return text + ": MISSED"
}

func (f figure) print(w io.Writer) {
	line := func(label, text string) {
		if text != "" {
			fmt.Fprintf(w, "  %-36s %s\n", label, text)
		}
	}
	fmt.Fprintf(w, "\n%s [%s]\n", f.Work, f.Row)
	for _, s := range append([]series{f.Parley}, f.Rivals...) {
		line(s.Name, s.with(" "+f.Unit))
	}
	line("ratio", f.ratio())
	line("target", f.verdict())
	if l := f.Floor; l != nil {
		line("floor: "+l.String(), l.Micros.with(" µs")+"; parley takes "+l.Multiple.with("×"))
	}
}

// A series is one value from each round.
type series struct {
	Name   string    `json:"name,omitempty"`
	Median float64   `json:"median"`
	Low    float64   `json:"lower_quartile"`
	High   float64   `json:"upper_quartile"`
	Rounds []float64 `json:"rounds"`
}

func newSeries(name string, rounds []float64) series {
	return series{name, quantile(rounds, 0.5), quantile(rounds, 0.25), quantile(rounds, 0.75), rounds}
}

// per divides round by round, so that each quotient is of two turns close in time.
func (s series) per(other series) *series {
	quotients := make([]float64, len(s.Rounds))
	for i := range quotients {
		quotients[i] = s.Rounds[i] / other.Rounds[i]
	}
	return new(newSeries("", quotients))
}

func (got results) series(name string, m metric) series {
	var rounds []float64
	for _, s := range got[name] {
		rounds = append(rounds, s[m])
	}
	return newSeries(name, rounds)
}

// A figure is one line of the report.
type figure struct {
	Row    string `json:"row"`
	Work   string `json:"work"`
	Unit   string `json:"unit"`
	Parley series `json:"parley"`
	// Rivals has the best first, and Ratio is to that one. It is a ratio of
	// speeds if IsSpeed, and otherwise of costs.
	Rivals  []series `json:"rivals,omitempty"`
	Ratio   *series  `json:"ratio,omitempty"`
	IsSpeed bool     `json:"ratio_is_speed,omitempty"`
	Target  *target  `json:"target,omitempty"`
	Floor   *floor   `json:"floor,omitempty"`
}

// A target bounds the ratio or, where there is no rival, the value.
type target struct {
	AtLeast float64 `json:"at_least,omitempty"`
	AtMost  float64 `json:"at_most,omitempty"`
	Met     bool    `json:"met"`
}

// A floor is the time of the signatures alone, and parley's as a multiple of it.
type floor struct {
	signatures
	Micros   series `json:"microseconds"`
	Multiple series `json:"multiple"`
}

func alone(work string, m metric, rounds ...float64) figure {
	return figure{Work: work, Unit: m.unit, Parley: newSeries(ours, rounds)}
}

// compare compares parley with the best of the rivals.
func (got results) compare(work string, m metric, rivals ...string) figure {
	f := figure{Work: work, Unit: m.unit, Parley: got.series(ours, m), IsSpeed: m.isRate}
	for _, name := range rivals {
		f.Rivals = append(f.Rivals, got.series(name, m))
	}
	slices.SortFunc(f.Rivals, func(a, b series) int { return cmp.Compare(a.Median, b.Median) })
	if m.isRate {
		slices.Reverse(f.Rivals)
	}
	f.Ratio = f.Parley.per(f.Rivals[0])
	return f
}

// atLeast sets the least speed, as a multiple of the rival's.
func (f figure) atLeast(bound float64) figure {
	if !f.IsSpeed {
		f.Ratio, f.IsSpeed = f.Rivals[0].per(f.Parley), true
	}
	f.Target = &target{AtLeast: bound, Met: f.Ratio.Median >= bound}
	return f
}

// atMost sets the greatest cost.
func (f figure) atMost(bound float64) figure {
	f.Target = &target{AtMost: bound, Met: cmp.Or(f.Ratio, &f.Parley).Median <= bound}
	return f
}

// over adds the floor to a figure in microseconds.
func (f figure) over(got results, s signatures) figure {
	f.Floor = got.floor(f.Parley, s)
	return f
}

func (got results) floor(cost series, s signatures) *floor {
	least := got.series(floorName, latency)
	return &floor{s, least, *cost.per(least)}
}
