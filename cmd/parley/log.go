package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/localapi"
)

func logCommand(out *output, loc *locator) *cobra.Command {
	var (
		follow bool
		last   int
		filter logFilter
	)
	cmd := &cobra.Command{
		Use:   "log",
		Short: "Show who called what, with which decision",
		Long: `Show who called what, with which decision. A refusal has the reason that the
caller was not told.`,
		Example: "  parley log\n  parley log -f\n  parley log --peer alice --refused --since 2h\n  parley log -n 0 --json",
		PreRunE: func(cmd *cobra.Command, _ []string) error {
			if last < 0 || last > audit.MaxLast {
				return fault.Usage.Errorf("--last is 0 to %d", audit.MaxLast).WithRemedy("`--last 0` shows all.")
			}
			// A mistyped event would look like an empty log.
			if filter.event != "" && !slices.Contains(audit.Events, filter.event) {
				return usage(cmd, "--event: %q is not one of: %s", filter.event, strings.Join(audit.Events, ", "))
			}
			return nil
		},
		RunE: loc.withBackend(func(cmd *cobra.Command, b backend, _ []string) error {
			for decision, err := range filter.decisions(cmd.Context(), b, last, follow) {
				if cmd.Context().Err() != nil {
					break
				}
				if err == nil {
					err = showDecision(out, decision)
				}
				if err != nil {
					return err
				}
			}
			return nil
		}),
	}
	cmd.Flags().BoolVarP(&follow, "follow", "f", false, "go on with new decisions")
	cmd.Flags().IntVarP(&last, "last", "n", 100, "show the last `N` decisions; 0 shows all")
	filter.addFlags(cmd)
	addCommands(cmd, logVerifyCommand(out, loc))
	return cmd
}

func showDecision(out *output, d localapi.Decision) error {
	if out.json {
		return out.jsonLine(d)
	}
	direction := "from"
	if d.Direction == audit.Out {
		direction = "to"
	}
	verdict := d.Decision
	if d.Attribution != nil || d.Event == audit.EventWarning {
		verdict = "note" // the call has a line of its own, with the verdict
	}
	line := fmt.Sprintf("%s %-6s %-4s %s  %s", d.Time.Local().Format(time.DateTime), verdict, direction, cmp.Or(d.Peer, d.Caller, d.Remote, "-"), subjectOf(d))
	if d.Issuer != "" {
		line += "  as " + d.Subject
	}
	if d.Attribution != nil {
		out.linef("%s  %s", line, describeAttribution(d))
		return nil
	}
	if d.OnBehalfOf != "" {
		line += "  for " + d.OnBehalfOf
	}
	if d.Hop != "" {
		line += fmt.Sprintf(", hop %.8s", d.Hop)
	}
	if d.Status != 0 {
		line += fmt.Sprintf("  %d", d.Status)
	}
	if d.Attestation != "" {
		line += fmt.Sprintf("  %s %s, revocation %s", d.Operation, d.Attestation, d.Revocation)
	}
	if d.Code != "" {
		line += "  " + d.Code + ": " + d.Reason
	}
	out.linef("%s", line)
	return nil
}

// describeAttribution says how well a caller is known. It leaves out any refusal, which the call's
// own line shows.
func describeAttribution(d localapi.Decision) string {
	text := "tier " + d.ResolvedTier
	switch {
	case d.SignatureVerified:
		text += ", signature verified"
	case d.SignatureErrorCode != "":
		text += ", signature failed with " + d.SignatureErrorCode
	case d.SignaturePresent:
		text += ", signature not verified"
	default:
		text += ", unsigned"
	}
	if d.Attestation != "" {
		text += fmt.Sprintf(", attestation %s, revocation %s", d.Attestation, d.Revocation)
	}
	if d.Code == "" && d.Reason != "" {
		text += ": " + d.Reason
	}
	return text
}

// subjectOf says what a decision was about.
func subjectOf(d localapi.Decision) string {
	what := d.Method + " " + d.Path
	if d.Event != audit.EventCall {
		what = strings.TrimSpace(d.Event + " " + what)
	}
	switch {
	case d.Event == audit.EventRotation && d.Direction == audit.In:
		return what + " to " + d.Caller
	case d.Event == audit.EventCall && d.Operation != "":
		return what + " (" + d.Operation + ")"
	}
	return what
}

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
