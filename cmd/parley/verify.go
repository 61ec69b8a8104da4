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

// maxSavedRequest fits a request to the API, in base64.
const maxSavedRequest = 4 << 20

func (c *cli) explainCommand() *cobra.Command {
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
			if saved.At, err = time.Parse(time.RFC3339, at); at != "" && err != nil {
				return usage(cmd, "--at is a time such as 2026-03-22T12:00:00Z")
			}
			if saved.Request, err = c.readSavedRequest(args[0]); err != nil {
				return usage(cmd, "%s is not a saved HTTP request: %.200s", args[0], err.Error())
			}
			k, err := c.keeper(cmd.Context())
			if err != nil {
				return err
			}
			e, err := k.Explain(cmd.Context(), saved)
			if err != nil {
				return err
			}
			return errors.Join(c.print(e, func() { c.showExplanation(e) }), firstFailure(e))
		},
	}
	cmd.Flags().StringVar(&at, "at", "", "judge it as of `TIME`, in RFC 3339 (default: now)")
	cmd.Flags().StringVar(&origin, "origin", "", "the `URL` of the server that it was for (default: this agent's, or else the request's Host)")
	return cmd
}

func (c *cli) readSavedRequest(path string) (localapi.Request, error) {
	file, err := c.open(path)
	if err != nil {
		return localapi.Request{}, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxSavedRequest+1))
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

// parseSavedRequest forgives what copying does: no blank line at the end, a
// later version of HTTP, and a body whose length is not stated.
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
	} else if saved.Body, err = io.ReadAll(rest); len(bytes.TrimSpace(saved.Body)) == 0 {
		saved.Body = nil
	}
	if err != nil {
		err = fmt.Errorf("its body is not as long as it states: %w", err)
	}
	return saved, err
}

func (c *cli) showExplanation(e *localapi.Explanation) {
	rows := [][]string{{"For:", e.Origin + " at " + e.At.Format(time.RFC3339)}}
	for _, row := range [][]string{{"Scheme:", e.Scheme}, {"Signer:", e.Signer}, {"Issuer:", e.Issuer}, {"Subject:", e.Subject}} {
		if row[1] != "" {
			rows = append(rows, row)
		}
	}
	c.table(rows)
	c.linef("")
	rows = nil
	for _, step := range e.Steps {
		rows = append(rows, []string{step.Name, step.Outcome, strings.TrimPrefix(step.Code+": "+step.Detail, ": ")})
	}
	if c.table(rows); e.Base != "" {
		c.linef("")
		c.linef("Signature base:")
		for line := range strings.SplitSeq(e.Base, "\n") {
			c.linef("%s", line)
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
