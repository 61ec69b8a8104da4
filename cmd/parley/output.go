package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/safetext"
	"github.com/parley-agents/parley/localapi"
)

// print writes a result: v under --json, and otherwise what text writes.
func (c *cli) print(v any, text func()) error {
	if !c.json {
		text()
		return nil
	}
	encoder := json.NewEncoder(c.stdout)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(v)
}

// linef writes a line of a result.
func (c *cli) linef(format string, args ...any) { writeLine(c.stdout, format, args...) }

// notef writes a line that is no part of the result.
func (c *cli) notef(format string, args ...any) { writeLine(c.stderr, format, args...) }

func writeLine(w io.Writer, format string, args ...any) {
	fmt.Fprintln(w, safetext.Printable(fmt.Sprintf(format, args...)))
}

// table writes rows in columns.
func (c *cli) table(rows [][]string) {
	columns := tabwriter.NewWriter(c.stdout, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = safetext.Printable(row[i])
		}
		fmt.Fprintln(columns, strings.TrimRight(strings.Join(row, "\t"), "\t"))
	}
	columns.Flush()
}

func listOr(list []string, empty string) string {
	if len(list) == 0 {
		return empty
	}
	return strings.Join(list, ", ")
}

// fail reports err with its remedy, and returns the exit status.
func (c *cli) fail(err error) int {
	refusal, ok := errors.AsType[*localapi.Error](err)
	if e, coded := errors.AsType[*fault.Error](err); coded {
		refusal = &localapi.Error{Code: string(e.Code), Detail: e.Reason(), Remedy: e.Remedy()}
	} else if !ok {
		refusal = &localapi.Error{Code: string(fault.Internal), Detail: err.Error()}
	}
	if c.json {
		_ = json.NewEncoder(c.stderr).Encode(refusal)
	} else if c.notef("parley: %v", refusal); refusal.Remedy != "" && refusal.Remedy != refusal.Detail {
		c.notef("parley: hint: %s", refusal.Remedy)
	}
	switch fault.Code(refusal.Code) {
	case fault.Usage, fault.ConfigInvalid, fault.KeyInvalid:
		return exitUsage
	}
	return exitFailure
}
