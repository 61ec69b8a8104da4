package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/localapi"
)

// maxSavedRequest is small enough to fit, in base64, into a request to the daemon's API.
const maxSavedRequest = 4 << 20

func verifyCommand(in *input, out *output, loc *locator) *cobra.Command {
	var at, origin string
	cmd := &cobra.Command{
		Use:   "verify FILE",
		Short: "Explain the signature of a saved HTTP request",
		Long: `Take a saved request through each step of verifying (clock, coverage, digest,
key, signature, replay), and show the signature base. FILE is the request as
HTTP/1.1 sends it, or - for stdin. Its nonce is not spent.

With no daemon running, nothing is fetched and a replay cannot be told.`,
		Example: "  parley verify request.txt\n  parley verify request.txt --at 2026-03-22T12:00:00Z --origin https://api.example",
		Args:    arguments(1, 1), PreRunE: noEmptyFlags,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			saved := localapi.SavedRequest{Origin: origin}
			if saved.At, err = parseAt(cmd, at); err != nil {
				return err
			}
			if saved.Request, err = in.readSavedRequest(args[0]); err != nil {
				return usage(cmd, "%s is not a saved HTTP request: %.200s", args[0], err.Error())
			}
			b, err := loc.backend(cmd.Context())
			if err != nil {
				return err
			}
			e, err := b.Explain(cmd.Context(), saved)
			if err != nil {
				return err
			}
			return errors.Join(out.print(e, func() { showExplanation(out, e) }), firstFailure(e))
		},
	}
	cmd.Flags().StringVar(&at, "at", "", "judge it as of `TIME`, in RFC 3339 (default: now)")
	cmd.Flags().StringVar(&origin, "origin", "", "the `URL` of the server that it was for (default: this agent's, or else the request's Host)")
	return cmd
}

// parseAt reads the flag --at. Without the flag, it returns the zero time.
func parseAt(cmd *cobra.Command, text string) (time.Time, error) {
	at, err := time.Parse(time.RFC3339, text)
	if text != "" && err != nil {
		return at, usage(cmd, "--at is a time such as 2026-03-22T12:00:00Z")
	}
	return at, nil
}

func (in *input) readSavedRequest(path string) (localapi.Request, error) {
	data, err := in.readBytes(path, maxSavedRequest+1)
	if err != nil {
		return localapi.Request{}, err
	} else if len(data) > maxSavedRequest {
		return localapi.Request{}, fmt.Errorf("it is larger than %d MiB", maxSavedRequest>>20)
	}
	return parseSavedRequest(data)
}

var (
	laterVersion = regexp.MustCompile(`\A(\S+ \S+) HTTP/[23](\r?\n)`)
	blankLine    = regexp.MustCompile(`\n\r?\n`)
)

// parseSavedRequest accepts the flaws of a copied request: no blank line at the end, a later
// version of HTTP, and a body whose length is not stated.
func parseSavedRequest(data []byte) (saved localapi.Request, err error) {
	data = laterVersion.ReplaceAll(data, []byte("$1 HTTP/1.1$2"))
	if !blankLine.Match(data) {
		data = append(bytes.TrimRight(data, "\r\n"), "\n\n"...)
	}
	rest := bufio.NewReader(bytes.NewReader(data))
	req, err := http.ReadRequest(rest)
	if err != nil {
		return saved, err
	}
	saved = localapi.Request{Method: req.Method, URL: req.RequestURI, Headers: req.Header}
	if strings.HasPrefix(saved.URL, "/") && req.Host != "" {
		saved.URL = "https://" + req.Host + saved.URL
	}
	if req.Header["Content-Length"] != nil || req.TransferEncoding != nil {
		saved.Body, err = io.ReadAll(req.Body)
	} else if body, _ := io.ReadAll(rest); len(bytes.TrimSpace(body)) > 0 { // reading from memory cannot fail
		saved.Body = body
	}
	if err != nil {
		err = fmt.Errorf("its body is not as long as it states: %w", err)
	}
	return saved, err
}

func showExplanation(out *output, e *localapi.Explanation) {
	rows := [][]string{{"For:", e.Origin + " at " + e.At.Format(time.RFC3339)}}
	for _, row := range [][]string{{"Scheme:", e.Scheme}, {"Signer:", e.Signer}, {"Issuer:", e.Issuer}, {"Subject:", e.Subject}} {
		if row[1] != "" {
			rows = append(rows, row)
		}
	}
	out.table(rows)
	out.linef("")
	rows = nil
	for _, step := range e.Steps {
		rows = append(rows, []string{step.Name, step.Outcome, strings.TrimPrefix(step.Code+": "+step.Detail, ": ")})
	}
	out.table(rows)
	if e.Base != "" {
		out.linef("")
		out.linef("Signature base:")
		for line := range strings.SplitSeq(e.Base, "\n") {
			out.linef("%s", line)
		}
	}
}

func firstFailure(e *localapi.Explanation) error {
	for _, step := range e.Steps {
		if step.Code != "" {
			return fault.Code(step.Code).Errorf("the %s step failed", step.Name)
		}
	}
	return nil
}
