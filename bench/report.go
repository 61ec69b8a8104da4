package main

import (
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"runtime"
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
