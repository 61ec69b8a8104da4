package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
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
		RunE: func(cmd *cobra.Command, _ []string) error {
			if last < 0 || last > audit.MaxLast {
				return fault.Usage.Errorf("--last is 0 to %d", audit.MaxLast).WithRemedy("`--last 0` shows all.")
			}
			// A mistyped event would look like an empty log.
			if filter.event != "" && !slices.Contains(audit.Events, filter.event) {
				return usage(cmd, "--event: %q is not one of: %s", filter.event, strings.Join(audit.Events, ", "))
			}
			b, err := loc.backend(cmd.Context())
			if err != nil {
				return err
			}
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
		},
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
