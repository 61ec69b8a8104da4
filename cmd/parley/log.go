package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/localapi"
)

func (c *cli) logCommand() *cobra.Command {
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
		Args:    arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if last < 0 || last > audit.MaxLast {
				return fault.Usage.Errorf("--last is 0 to %d", audit.MaxLast).WithRemedy("`--last 0` shows all.")
			}
			if err := filter.check(); err != nil {
				return err
			}
			k, err := c.keeper(cmd.Context())
			if err != nil {
				return err
			}
			for decision, err := range filter.decisions(cmd.Context(), k, last, follow) {
				if cmd.Context().Err() != nil {
					break
				}
				if err == nil {
					err = c.showDecision(decision)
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
	cmd.AddCommand(c.logVerifyCommand())
	return cmd
}

func (c *cli) showDecision(d localapi.Decision) error {
	if c.json {
		return json.NewEncoder(c.stdout).Encode(d)
	}
	direction := "from"
	if d.Direction == audit.Out {
		direction = "to"
	}
	verdict := d.Decision
	if d.Attribution != nil {
		verdict = "note" // the verdict is on the call's own line, which follows
	}
	if d.Event == audit.EventWarning {
		verdict = "note" // the call has a line of its own
	}
	line := fmt.Sprintf("%s %-6s %-4s %s  %s", d.Time.Local().Format(time.DateTime), verdict, direction, cmp.Or(d.Peer, d.Caller, d.Remote, "-"), subjectOf(d))
	if d.Issuer != "" {
		line += "  as " + d.Subject
	}
	if d.Attribution != nil {
		c.linef("%s  %s", line, describeAttribution(d))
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
	c.linef("%s", line)
	return nil
}

// describeAttribution leaves a refusal to the call's own line, which follows.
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
