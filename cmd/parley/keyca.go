package main

import (
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/keystore/tpm"
	"github.com/parley-agents/parley/internal/keystore/tpmca"
	"github.com/parley-agents/parley/internal/wire/origin"
)

const (
	attestationKeyLife = 365 * 24 * time.Hour
	crlLife            = 7 * 24 * time.Hour
)

func keyCACommand(in *input, out *output) *cobra.Command {
	return group("ca", "Run a CA that certifies the TPMs of your machines",
		caInitCommand(out), caCertifyCommand(in, out), caListCommand(out), caRevokeCommand(out), caCRLCommand(out))
}

func caInitCommand(out *output) *cobra.Command {
	var name, crlURL string
	cmd := &cobra.Command{
		Use:   "init DIR",
		Short: "Make a CA",
		Long: `Make a CA in DIR. Peers trust ca.pem. ca.json holds the CA's key: whoever has it
can pass any key off as hardware.`,
		Example: "  parley key ca init ca --crl-url https://pki.example/ca.crl",
		Args:    arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if u, err := url.Parse(crlURL); crlURL != "" &&
				(err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Host == "" || u.User != nil || u.String() != crlURL) {
				return usage(cmd, "--crl-url is an http or https URL")
			}
			if err := origin.CheckName(name); err != nil {
				return usage(cmd, "--name: %w", err)
			}
			ca := tpmca.Dir(args[0])
			if err := ca.Init(name, crlURL, time.Now()); err != nil {
				return err
			}
			err := ca.WriteCRL(crlLife, time.Now())
			return out.result(map[string]string{"root": ca.RootFile(), "crl": ca.CRLFile()}, err, func() { out.linef("%s", ca.RootFile()) })
		},
	}
	cmd.Flags().StringVar(&name, "name", "parley-attestation-ca", "the CA's `NAME`")
	cmd.Flags().StringVar(&crlURL, "crl-url", "", "the `URL` at which you will publish ca.crl")
	return cmd
}

func caCertifyCommand(in *input, out *output) *cobra.Command {
	var (
		terms  tpmca.Terms
		makers []string
	)
	cmd := &cobra.Command{
		Use:   "certify DIR REQUEST --makers FILE",
		Short: "Print the reply to a machine's request",
		Long: `Check that a TPM's maker vouches for it, and print a reply for "parley key
attest install" that only that TPM can open. This shows that the TPM is real,
and not whose it is: take requests only from your own machines.`,
		Example: "  parley key ca certify ca request.json --makers makers.pem > reply.json",
		Args:    arguments(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(makers) == 0 {
				return usage(cmd, "--makers is required")
			}
			if terms.Life < time.Minute {
				return usage(cmd, "--valid is at least 1m")
			}
			if err := origin.CheckName(terms.Name); err != nil {
				return usage(cmd, "--name: %w", err)
			}
			return certify(in, out, tpmca.Dir(args[0]), args[1], makers, terms)
		},
	}
	cmd.Flags().StringArrayVar(&makers, "makers", nil, "a `FILE` of TPM makers' root and intermediate certificates; may be repeated")
	cmd.Flags().StringVar(&terms.Name, "name", "attestation-key", "a `NAME` for the machine, which peers see")
	durationFlag(cmd, &terms.Life, "valid", attestationKeyLife, "the certificate lasts for `DURATION`")
	return cmd
}

func certify(in *input, out *output, ca tpmca.Dir, requestFile string, makers []string, terms tpmca.Terms) error {
	for _, path := range makers {
		certificates, err := in.readCertificates(path)
		if err != nil {
			return err
		}
		terms.Makers = append(terms.Makers, certificates...)
	}
	request, err := readEnrolment[tpm.Request](in, requestFile)
	if err != nil {
		return err
	}
	reply, issued, err := ca.Certify(request, terms, time.Now())
	if err != nil {
		return err
	}
	if !out.json {
		out.notef("Issued certificate %s, valid until %s.", issued.Serial, issued.ExpiresAt.Format(time.RFC3339))
	}
	return out.jsonLine(reply)
}

func caListCommand(out *output) *cobra.Command {
	return &cobra.Command{
		Use: "list DIR", Short: "List the certificates that the CA has issued", Example: "  parley key ca list ca", Args: arguments(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			list, err := tpmca.Dir(args[0]).List()
			return out.result(map[string]any{"certificates": append([]tpmca.Issued{}, list...)}, err, func() {
				rows := [][]string{{"SERIAL", "NAME", "TPM", "VALID UNTIL"}}
				for _, issued := range list {
					until := issued.ExpiresAt.Format(time.RFC3339)
					if !issued.RevokedAt.IsZero() {
						until = "revoked " + issued.RevokedAt.Format(time.RFC3339)
					}
					rows = append(rows, []string{issued.Serial, issued.Name, issued.EK[:min(len(issued.EK), 16)], until})
				}
				out.table(rows)
			})
		},
	}
}

func caRevokeCommand(out *output) *cobra.Command {
	return withCRLWriter(out, &cobra.Command{
		Use:   "revoke DIR SERIAL",
		Short: "Revoke a certificate, and write the revocation list",
		Long: `Revoke a certificate that "parley key ca list" shows, and write ca.crl. Peers
learn of it once you publish that.`,
		Example: "  parley key ca revoke ca 5f0c9e1b7a",
		Args:    arguments(2, 2),
	})
}

func caCRLCommand(out *output) *cobra.Command {
	return withCRLWriter(out, &cobra.Command{
		Use:     "crl DIR",
		Short:   "Sign the revocation list again",
		Long:    "Write ca.crl again. Do so, and publish it, before the last one runs out.",
		Example: "  parley key ca crl ca",
		Args:    arguments(1, 1),
	})
}

// withCRLWriter makes cmd write the revocation list, after it revokes any serials that follow DIR.
func withCRLWriter(out *output, cmd *cobra.Command) *cobra.Command {
	validFor := new(time.Duration)
	durationFlag(cmd, validFor, "valid", crlLife, "the list is current for `DURATION`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if *validFor < time.Minute {
			return usage(cmd, "--valid is at least 1m")
		}
		ca := tpmca.Dir(args[0])
		err := ca.WriteCRL(*validFor, time.Now(), args[1:]...)
		return out.result(map[string]string{"crl": ca.CRLFile()}, err, func() { out.linef("%s", ca.CRLFile()) })
	}
	return cmd
}
