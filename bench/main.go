// Command bench runs parley and its rivals on the same work, in turns, and
// reports each figure beside its target. docs/performance.md has the method.
//
// Start with rows, which lists each piece of work and the function that measures it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

// A row is one piece of work. It starts what it needs on the rig, and measures it.
type row struct {
	name    string
	measure func(*rig) []figure
}

var rows = []row{
	{"load", measureLoad},
	{"latency", measureLatency},
	{"stream", measureStream},
	{"handshake", measureHandshake},
	{"request", measureRequests},
	{"token", measureTokens},
	{"mcp", measureMCP},
	{"idle", measureIdle},
	{"peers", measurePeers},
	{"start", measureStart},
}

type options struct {
	rows, parley, json, page string
	rounds, streamMiB, peers int
	duration                 time.Duration
}

func main() {
	runRole()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parse(args []string) (o options, chosen []row, err error) {
	var names []string
	for _, r := range rows {
		names = append(names, r.name)
	}
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.StringVar(&o.rows, "rows", strings.Join(names, ","), "the `names` of the rows to run")
	flags.IntVar(&o.rounds, "rounds", 7, "how many turns each contender has, after one to warm up")
	flags.DurationVar(&o.duration, "duration", 500*time.Millisecond, "how long a turn lasts")
	flags.IntVar(&o.streamMiB, "stream", 1024, "the size of the long response, in `MiB`")
	flags.IntVar(&o.peers, "peers", 10_000, "how many peers shake hands with one daemon")
	flags.StringVar(&o.parley, "parley", "bin/parley", "the `binary` to run; the rows without a daemon measure the code that bench was built from")
	flags.StringVar(&o.json, "json", "", "write every round's result to this `file`")
	flags.StringVar(&o.page, "page", "", "rewrite the table in this Markdown `file`, and draw the chart beside it")
	if err := flags.Parse(args); err != nil {
		return o, nil, err
	}
	if flags.NArg() > 0 || o.rounds < 1 || o.duration <= 0 || o.streamMiB < 1 || o.peers < 1 {
		return o, nil, errors.New("give only flags, and only numbers above zero; see -help")
	}
	for name := range strings.SplitSeq(o.rows, ",") {
		i := slices.Index(names, name)
		if i < 0 {
			return o, nil, fmt.Errorf("no row is named %q; choose from %s", name, strings.Join(names, ","))
		}
		chosen = append(chosen, rows[i])
	}
	if o.page != "" && o.rows != strings.Join(names, ",") {
		return o, nil, errors.New("the page shows every row, so -page cannot go with -rows")
	}
	return o, chosen, nil
}

// run fails if any work fails. A missed target is a result, and no failure.
func run(ctx context.Context, args []string, out io.Writer) error {
	o, chosen, err := parse(args)
	if err != nil {
		return err
	}
	var page *page
	if o.page != "" {
		if page, err = readPage(o.page); err != nil {
			return err
		}
	}
	report := newReport(o)
	fmt.Fprintf(out, "%s\n", report.conditions())
	for _, row := range chosen {
		figures, err := onRig(ctx, o, row.measure)
		if err != nil {
			return fmt.Errorf("%s: %w", row.name, err)
		}
		for _, f := range figures {
			f.Row = row.name
			f.print(out)
			report.Figures = append(report.Figures, f)
		}
	}
	if o.json != "" {
		err = report.writeJSON(o.json)
	}
	if page != nil {
		err = errors.Join(err, page.write(report))
	}
	return err
}
