package main

import (
	"context"
	"errors"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/localapi"
)

// A logFilter picks the decisions that match all of its fields that are set.
type logFilter struct {
	who, event, code, path string
	refused                bool
	since                  timeFlag
}

func (f *logFilter) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.who, "peer", "", "only calls by, to or on behalf of `WHO`: a name, a subject or an identifier")
	cmd.Flags().StringVar(&f.event, "event", "", "only this `EVENT`, such as call, handshake or token")
	cmd.Flags().StringVar(&f.code, "code", "", "only refusals with this `CODE`")
	cmd.Flags().StringVar(&f.path, "path", "", "only paths that begin with `PREFIX`")
	cmd.Flags().BoolVar(&f.refused, "refused", false, "only refusals")
	cmd.Flags().Var(&f.since, "since", "only from `WHEN` on: 2h for two hours ago, or 2026-03-22T12:00:00Z")
}

func (f *logFilter) matches(d localapi.Decision) bool {
	return (f.who == "" || slices.Contains([]string{d.Peer, d.Caller, d.Subject, d.OnBehalfOf}, f.who)) &&
		(f.event == "" || d.Event == f.event) && (f.code == "" || strings.EqualFold(d.Code, f.code)) &&
		strings.HasPrefix(d.Path, f.path) && (!f.refused || d.Decision == "refuse") && !d.Time.Before(f.since.Time)
}

// decisions returns the last decisions that match. It reads the log twice, first to count the
// matches to skip.
func (f *logFilter) decisions(ctx context.Context, b backend, last int, follow bool) iter.Seq2[localapi.Decision, error] {
	if *f == (logFilter{}) {
		return b.Log(ctx, last, follow)
	}
	return func(yield func(localapi.Decision, error) bool) {
		skip := 0
		if last > 0 {
			for d, err := range b.Log(ctx, 0, false) {
				if err == nil && f.matches(d) { // an error will come again below
					skip++
				}
			}
			skip -= last
		}
		for d, err := range b.Log(ctx, 0, follow) {
			if err == nil && !f.matches(d) {
				continue
			}
			skip--
			if (skip < 0 || err != nil) && !yield(d, err) {
				return
			}
		}
	}
}

// A timeFlag is a time that is written in full, as a date, or as an age.
type timeFlag struct{ time.Time }

func (*timeFlag) Type() string   { return "WHEN" }
func (*timeFlag) String() string { return "" }

func (m *timeFlag) Set(text string) (err error) {
	if age, errAge := time.ParseDuration(text); errAge == nil {
		m.Time = time.Now().Add(-age.Abs())
		return nil
	}
	if count, ok := strings.CutSuffix(text, "d"); ok {
		if days, errDays := strconv.ParseUint(count, 10, 16); errDays == nil {
			m.Time = time.Now().UTC().AddDate(0, 0, -int(days))
			return nil
		}
	}
	if m.Time, err = time.Parse(time.RFC3339, text); err != nil {
		m.Time, err = time.ParseInLocation(time.DateOnly, text, time.Local)
	}
	if err != nil {
		return errors.New("write an age such as 2h or 7d, a date, or a time such as 2026-03-22T12:00:00Z")
	}
	return nil
}

func logVerifyCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "verify",
		Short: "Check that the log has no edit or gap",
		Long: `Check that the log has no edit or gap. Each line holds the hash of the one
before, and the daemon signs the last every five seconds. This needs no daemon.`,
		Example: "  parley log verify",
		RunE: loc.withHome(func(_ *cobra.Command, opts daemon.Options, _ []string) error {
			id, err := keystore.In(opts.Home).PublicIdentity()
			if err != nil {
				return err
			}
			key, _ := id.AIP.Key()
			r, err := audit.Verify(opts.Home.LogFile(), key)
			return out.result(r, err, func() {
				out.linef("Entries %d to %d are whole. Those up to %d were signed at %s by %s.", r.First, r.Last, r.Signed, r.SignedAt.Format(time.RFC3339), id.AIP)
			})
		}),
	}
}
