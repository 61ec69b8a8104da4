package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/hashicorp/go-hclog"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/safetext"
	"github.com/parley-agents/parley/localapi"
)

// An output prints results to stdout, and notes and errors to stderr. It escapes control
// characters in text, because a peer may have chosen that text.
type output struct {
	stdout, stderr io.Writer
	json           bool // the flag --json
}

// print writes a result: v under --json, and otherwise what text writes.
func (out *output) print(v any, text func()) error {
	if !out.json {
		text()
		return nil
	}
	encoder := json.NewEncoder(out.stdout)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	return encoder.Encode(v)
}

// result is print for the result of a call. If the call failed, it only returns err.
func (out *output) result(v any, err error, text func()) error {
	if err != nil {
		return err
	}
	return out.print(v, text)
}

// jsonLine writes v as one line of JSON, with or without --json.
func (out *output) jsonLine(v any) error { return json.NewEncoder(out.stdout).Encode(v) }

// linef writes a line of a result.
func (out *output) linef(format string, args ...any) { writeLine(out.stdout, format, args...) }

// notef writes a line that is not part of the result.
func (out *output) notef(format string, args ...any) { writeLine(out.stderr, format, args...) }

func (out *output) warnf(format string, args ...any) { out.notef("parley: warning: "+format, args...) }

// logger returns the log of a command that runs in the foreground.
func (out *output) logger() hclog.Logger {
	return hclog.New(&hclog.LoggerOptions{Name: "parley", Output: out.stderr, JSONFormat: out.json})
}

func writeLine(w io.Writer, format string, args ...any) {
	fmt.Fprintln(w, safetext.Printable(fmt.Sprintf(format, args...)))
}

// table writes rows in columns.
func (out *output) table(rows [][]string) {
	columns := tabwriter.NewWriter(out.stdout, 0, 0, 2, ' ', 0)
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
func (out *output) fail(err error) int {
	refusal, ok := errors.AsType[*localapi.Error](err)
	if e, coded := errors.AsType[*fault.Error](err); coded {
		refusal = &localapi.Error{Code: string(e.Code), Detail: e.Reason(), Remedy: e.Remedy()}
	} else if !ok {
		refusal = &localapi.Error{Code: string(fault.Internal), Detail: err.Error()}
	}
	if out.json {
		_ = json.NewEncoder(out.stderr).Encode(refusal)
	} else {
		out.notef("parley: %v", refusal)
		if refusal.Remedy != "" && refusal.Remedy != refusal.Detail {
			out.notef("parley: hint: %s", refusal.Remedy)
		}
	}
	switch fault.Code(refusal.Code) {
	case fault.Usage, fault.ConfigInvalid, fault.KeyInvalid:
		return exitUsage
	}
	return exitFailure
}
