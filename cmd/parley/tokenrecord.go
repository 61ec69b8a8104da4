package main

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/control/tokenview"
	"github.com/parley-agents/parley/localapi"
)

func tokenCompleteCommand(in *input, out *output, loc *locator) *cobra.Command {
	var (
		done     localapi.Completion
		result   string
		used     int64
		duration time.Duration
	)
	cmd := &cobra.Command{
		Use:   "complete TOKEN --result FILE",
		Short: "Record the outcome of the work that a token allowed",
		Long: `Add this agent's report to a token that it holds. The result is a record, which
allows no call. Copies of the token as it was stay valid until they expire or
are revoked. Only the hash of FILE goes into the record.`,
		Example: `  parley token complete @dave.token --result answer.txt --cost 0.03 > done.token
  parley token complete @dave.token --result error.log --status failed`,
		Args: arguments(1, 1),
		RunE: makingToken(in, out, loc, func(cmd *cobra.Command, client *localapi.Client, token string) (_ *localapi.Token, err error) {
			if done.ResultHash, err = in.hashFile(result); err != nil {
				return nil, usage(cmd, "--result: %w", err)
			}
			done.TokensUsed, done.DurationMS = ifGiven(cmd, "tokens-used", used), ifGiven(cmd, "duration", duration.Milliseconds())
			return client.CompleteToken(cmd.Context(), token, done)
		}),
	}
	f := cmd.Flags()
	f.StringVar(&result, "result", "", "the `FILE` that the work produced, or - for stdin")
	f.StringVar(&done.Status, "status", "", "the `STATUS`: completed (default), failed or partial")
	f.StringVar(&done.VerificationStatus, "verification", "", "`HOW` the result was checked: self_reported (default) or tool_verified")
	f.StringVar(&done.CostUSD, "cost", "", "what the work cost, in `USD`")
	f.Int64Var(&used, "tokens-used", 0, "the work used `N` model tokens")
	f.DurationVar(&duration, "duration", 0, "the `DURATION` of the work")
	f.StringVar(&done.LDPProvenanceID, "ldp-provenance-id", "", "the `ID` of the work's LDP provenance record")
	_ = cmd.MarkFlagRequired("result")
	return cmd
}

func (in *input) hashFile(path string) (string, error) {
	file, err := in.open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, file)
	return fmt.Sprintf("sha256:%x", hash.Sum(nil)), err
}

func tokenCountersignCommand(in *input, out *output, loc *locator) *cobra.Command {
	var reject bool
	cmd := &cobra.Command{
		Use:   "countersign TOKEN",
		Short: "Add the delegator's verdict to a completed token",
		Long: `Add this agent's verdict to a completed token whose last hop it made. Check the
result first: parley has only its hash. This comes before any attestation.`,
		Example: "  parley token countersign @done.token > checked.token\n  parley token countersign @done.token --reject",
		Args:    arguments(1, 1),
		RunE: makingToken(in, out, loc, func(cmd *cobra.Command, client *localapi.Client, token string) (*localapi.Token, error) {
			return client.CountersignToken(cmd.Context(), token, localapi.Review{Verified: !reject})
		}),
	}
	cmd.Flags().BoolVar(&reject, "reject", false, "record that the result is wrong")
	return cmd
}

func tokenAttestCommand(in *input, out *output, loc *locator) *cobra.Command {
	var reject, human bool
	cmd := &cobra.Command{
		Use:     "attest TOKEN",
		Short:   "Add a third party's verdict to a completed token",
		Long:    "Add this agent's verdict to a completed token. Anyone but the executor can, so\nit counts as far as the reader trusts this agent.",
		Example: "  parley token attest @checked.token > audit.token\n  parley token attest @checked.token --human --reject",
		Args:    arguments(1, 1),
		RunE: makingToken(in, out, loc, func(cmd *cobra.Command, client *localapi.Client, token string) (*localapi.Token, error) {
			review := localapi.Review{Verified: !reject}
			if human {
				review.VerificationStatus = "human_verified"
			}
			return client.AttestToken(cmd.Context(), token, review)
		}),
	}
	cmd.Flags().BoolVar(&reject, "reject", false, "record that the result is wrong")
	cmd.Flags().BoolVar(&human, "human", false, "record that a person made the check")
	return cmd
}

type showFlags struct {
	at        string
	documents []string
	html      bool
}

func tokenShowCommand(in *input, out *output, loc *locator) *cobra.Command {
	var f showFlags
	cmd := &cobra.Command{
		Use:   "show TOKEN",
		Short: "Audit a token, offline",
		Long: `Check a token's signatures, draw its chain with what each hop gave up, and
answer AIP's five audit questions. It needs no network, daemon or home, and
works after the token has expired. It does not say that anyone would honour it;
"verify" does.

The keys of an aip:web identity come from --document, or else from the documents
that this home has seen.`,
		Example: `  parley token show @audit.token
  parley token show @audit.token --html > audit.html
  parley token show @audit.token --at 2026-03-22T12:00:00Z --document planner.json`,
		Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return showToken(in, out, loc, cmd, args[0], f) },
	}
	cmd.Flags().StringVar(&f.at, "at", "", "judge it as of `TIME`, in RFC 3339 (default: now, or an expired token's last second)")
	cmd.Flags().StringArrayVar(&f.documents, "document", nil, "an identity document in `FILE`; repeat for more")
	cmd.Flags().BoolVar(&f.html, "html", false, "print one self-contained page, which does not hold the token")
	return cmd
}

func showToken(in *input, out *output, loc *locator, cmd *cobra.Command, arg string, f showFlags) error {
	if f.html && out.json {
		return usage(cmd, "give --html or --json, not both")
	}
	audit, err := newAudit(in, cmd, arg, f)
	if err != nil {
		return err
	}
	b, err := loc.backend(cmd.Context())
	if err != nil {
		return err
	}
	token, err := b.ShowToken(cmd.Context(), audit)
	if err != nil {
		return err
	}
	report := tokenview.New(token, time.Now())
	if f.html {
		return report.HTML(out.stdout)
	}
	return out.print(token, func() { fmt.Fprint(out.stdout, report.Text()) })
}

func newAudit(in *input, cmd *cobra.Command, arg string, f showFlags) (audit localapi.TokenAudit, err error) {
	if audit.At, err = parseAt(cmd, f.at); err != nil {
		return audit, err
	}
	for _, path := range f.documents {
		document, err := in.readText(path)
		if err != nil {
			return audit, usage(cmd, "--document: %w", err)
		} else if !json.Valid(document) {
			return audit, usage(cmd, "--document: %s is not JSON", path)
		}
		audit.Documents = append(audit.Documents, document)
	}
	audit.Token, err = in.readToken(arg)
	return audit, err
}
