package main

import (
	"errors"
	"fmt"
	"html"
	"math"
	"os"
	"strings"
)

// The chart's measures, in pixels.
const (
	chartWidth, plotLeft, plotRight = 960, 400, 800
	lineHeight, barHeight           = 36, 16
)

const (
	ink, faint, rule          = "#1f2328", "#59636e", "#d1d9e0"
	met, missed, withNoTarget = "#1a7f64", "#c2570c", "#8c959f"
)

// A bar is one figure in the chart. A goal of zero means that it has no target.
type bar struct {
	figure
	caption, label  string
	value, low, top float64
	goal            float64
}

// speedBar inverts a ratio of costs, so that further right is always better.
func speedBar(f figure) bar {
	b := bar{figure: f, caption: "beside " + f.Rivals[0].Name, value: f.Ratio.Median, low: f.Ratio.Low, top: f.Ratio.High}
	if !f.IsSpeed {
		b.value, b.low, b.top = 1/b.value, 1/b.top, 1/b.low
	}
	if t := f.Target; t != nil && f.IsSpeed {
		b.goal = t.AtLeast
	} else if t != nil {
		b.goal = 1 / t.AtMost
	}
	b.label = number(b.value) + "×"
	return b
}

// chart draws the speeds beside rivals, and the memory that has a target.
func (r *report) chart() []byte {
	var speeds, sizes []bar
	least, most, largest := 0.5, 2.0, 0.0
	for _, f := range r.Figures {
		if f.Ratio != nil {
			b := speedBar(f)
			speeds, least, most = append(speeds, b), min(least, b.low), max(most, b.top, b.goal)
		} else if f.Target != nil {
			size := f.Parley.Median
			sizes = append(sizes, bar{figure: f, label: f.Parley.with(" " + f.Unit), value: size, goal: f.Target.AtMost})
			largest = max(largest, size, f.Target.AtMost)
		}
	}
	var c canvas
	c.panel("Speed, as a multiple of the rival's. Further right is faster.", speeds, []float64{0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000}, "%g×", 1,
		func(v float64) float64 { return math.Log(v/least) / math.Log(most/least) })
	c.panel("Resident memory of one daemon, in MiB. Shorter is better.", sizes, []float64{0, 25, 50, 100, 150, 200, 400}, "%g", 0,
		func(v float64) float64 { return v / largest })
	c.text(16, c.y+22, faint, "", "A black mark is the target. A thin line spans the middle half of the rounds.")
	c.text(16, c.y+40, faint, "", r.conditions())
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %g" font-family="sans-serif" font-size="12" role="img">
<title>parley beside its rivals</title>
<rect width="100%%" height="100%%" fill="#fff"/>
%s</svg>
`, chartWidth, c.y+56, c.String())
}

type canvas struct {
	strings.Builder
	y float64 // the bottom of what has been drawn
}

func (c *canvas) text(x, y float64, colour, attributes, text string) {
	if text != "" {
		fmt.Fprintf(c, "<text x=\"%.1f\" y=\"%g\" fill=%q%s>%s</text>\n", x, y, colour, attributes, html.EscapeString(text))
	}
}

func (c *canvas) line(x1, y1, x2, y2 float64, colour string, width int) {
	fmt.Fprintf(c, "<path d=\"M%.1f %gL%.1f %g\" stroke=%q stroke-width=\"%d\"/>\n", x1, y1, x2, y2, colour, width)
}

// panel draws bars that start at origin. scale maps a value to the range from 0 to 1.
func (c *canvas) panel(title string, bars []bar, ticks []float64, tickFormat string, origin float64, scale func(float64) float64) {
	x := func(v float64) float64 { return plotLeft + scale(v)*(plotRight-plotLeft) }
	c.text(16, c.y+30, ink, ` font-size="15" font-weight="bold"`, title)
	top := c.y + 60
	c.y = top + float64(len(bars))*lineHeight
	for _, tick := range ticks {
		if at := scale(tick); at >= 0 && at <= 1 {
			c.line(x(tick), top, x(tick), c.y, rule, 1)
			c.text(x(tick), top-6, faint, ` text-anchor="middle"`, fmt.Sprintf(tickFormat, tick))
		}
	}
	for i, b := range bars {
		y := top + (float64(i)+0.5)*lineHeight
		colour, verdict := withNoTarget, ""
		if b.Target != nil && b.Target.Met {
			colour, verdict = met, "met"
		} else if b.Target != nil {
			colour, verdict = missed, "missed"
		}
		if b.caption == "" {
			c.text(16, y+4, ink, ` font-size="13"`, b.Work)
		} else {
			c.text(16, y-2, ink, ` font-size="13"`, b.Work)
			c.text(16, y+12, faint, ` font-size="11"`, b.caption)
		}
		c.line(x(origin), y, x(b.value), y, colour, barHeight)
		if b.low != b.top {
			c.line(x(b.low), y, x(b.top), y, ink, 1)
		}
		if b.goal != 0 {
			c.line(x(b.goal), y-12, x(b.goal), y+12, ink, 2)
		}
		c.text(plotRight+85, y+4, ink, ` font-size="13" text-anchor="end"`, b.label)
		c.text(plotRight+95, y+4, colour, ` font-size="13"`, verdict)
	}
}

const (
	tableBegins = "<!-- The benchmark writes from here. -->\n"
	tableEnds   = "<!-- The benchmark writes up to here. -->\n"
)

// A page is a Markdown file with a place for the table of figures.
type page struct{ path, before, after string }

func readPage(path string) (*page, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	before, rest, _ := strings.Cut(string(text), tableBegins)
	_, after, ok := strings.Cut(rest, tableEnds)
	if !ok {
		return nil, fmt.Errorf("%s must have the line %q, and then %q", path, tableBegins, tableEnds)
	}
	return &page{path, before, after}, nil
}

// write replaces the table, and the chart that is named like the page.
func (p *page) write(r *report) error {
	return errors.Join(
		os.WriteFile(p.path, []byte(p.before+tableBegins+r.table()+tableEnds+p.after), 0o600),
		os.WriteFile(strings.TrimSuffix(p.path, ".md")+".svg", r.chart(), 0o600))
}

func (r *report) table() string {
	var b strings.Builder
	fmt.Fprintf(&b, "\n%s\n\n| Work | parley | Beside | Ratio | Target | Multiple of the floor |\n|---|---|---|---|---|---|\n", r.conditions())
	for _, f := range r.Figures {
		var beside, floor string
		if f.Rivals != nil {
			beside = f.Rivals[0].Name + ": " + f.Rivals[0].with(" "+f.Unit)
		}
		if l := f.Floor; l != nil {
			floor = fmt.Sprintf("%s (floor: %s µs for %s)", number(l.Multiple.Median), number(l.Micros.Median), l.signatures)
		}
		fmt.Fprintf(&b, "| %s | %s | %s | %s | %s | %s |\n", f.Work, f.Parley.with(" "+f.Unit), beside, f.ratio(), f.verdict(), floor)
	}
	return b.String() + "\n"
}
