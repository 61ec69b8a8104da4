package main

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/localapi"
)

func doctorCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "doctor",
		Short: "Find what is wrong, and say how to mend it",
		Long: `Check the key, the clock, permissions, the upstream, the public URL, the store,
the issuers and the peers, warn of guards that seem to be missing, and list
every weaker mode that is on. The exit status is 1 if a check fails. With no
daemon running, it checks what it can.`,
		Example: "  parley doctor\n  parley doctor --json",
		RunE: loc.withBackend(func(cmd *cobra.Command, b backend, _ []string) error {
			d, err := b.Doctor(cmd.Context())
			if err != nil {
				return err
			}
			failed := slices.IndexFunc(d.Checks, func(check localapi.Check) bool { return !check.OK })
			if err := out.print(d, func() { showDiagnosis(out, d) }); err != nil || failed < 0 {
				return err
			}
			return &localapi.Error{Code: d.Checks[failed].Code, Detail: "the check of " + d.Checks[failed].Name + " failed"}
		}),
	}
}

func showDiagnosis(out *output, d *localapi.Diagnosis) {
	var rows [][]string
	for _, check := range d.Checks {
		if check.OK {
			rows = append(rows, []string{"ok", check.Name, check.Detail})
		} else {
			rows = append(rows, []string{"FAIL", check.Name, check.Code + ": " + check.Detail}, []string{"", "", check.Remedy})
		}
	}
	for _, warning := range d.Warnings {
		rows = append(rows, []string{"warning", "config", warning.Code + ": " + warning.Detail}, []string{"", "", warning.Remedy})
	}
	for _, mode := range d.Weaker {
		rows = append(rows, []string{"weaker", mode.Where, mode.Setting + ": " + mode.GivesUp})
	}
	out.table(rows)
}
