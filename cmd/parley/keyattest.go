package main

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/textfile"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/keystore/tpm"
)

func keyAttestCommand(in *input, out *output, loc *locator) *cobra.Command {
	return group("attest", "Prove to peers that the root key is in a TPM",
		attestRequestCommand(in, out, loc), attestInstallCommand(in, out, loc), attestShowCommand(out, loc))
}

func attestRequestCommand(in *input, out *output, loc *locator) *cobra.Command {
	var ekFile string
	cmd := &cobra.Command{
		Use:   "request",
		Short: "Print a request for the operator's CA",
		Long: `Print a request for "parley key ca certify". It holds no secret, but its EK
certificate identifies this machine.`,
		Example: "  parley key attest request > request.json",
		RunE: loc.withHome(func(_ *cobra.Command, opts daemon.Options, _ []string) error {
			var ek []byte
			if ekFile != "" {
				certificates, err := in.readCertificates(ekFile)
				if err != nil {
					return err
				}
				ek = certificates[0].Raw
			}
			request, err := keystore.In(opts.Home).RequestAttestation(ek)
			if err != nil {
				return err
			}
			return out.jsonLine(request)
		}),
	}
	cmd.Flags().StringVar(&ekFile, "ek-cert", "", "the `FILE` of the TPM's endorsement (EK) certificate, if the TPM does not hold it")
	return cmd
}

func attestInstallCommand(in *input, out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "install REPLY",
		Short: "Open the CA's reply, and attest the root key",
		Long: `Have the TPM open the reply of "parley key ca certify", and attest the root key.
A running daemon presents the result from its next handshake on.`,
		Example: "  parley key attest install reply.json",
		Args:    arguments(1, 1),
		RunE: loc.withHome(func(_ *cobra.Command, opts daemon.Options, args []string) error {
			reply, err := readEnrolment[tpm.Reply](in, args[0])
			if err != nil {
				return err
			}
			certificate, err := keystore.In(opts.Home).InstallAttestation(reply, time.Now())
			if err != nil {
				return err
			}
			serial, issuer := certificate.SerialNumber.Text(16), certificate.Issuer.CommonName
			return out.print(map[string]any{"serial": serial, "issuer": issuer, "expires_at": certificate.NotAfter}, func() {
				out.linef("The root key is attested until %s, by certificate %s of %s.", certificate.NotAfter.Format(time.RFC3339), serial, issuer)
			})
		}),
	}
}

func attestShowCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use: "show", Short: "Print the statement that peers are given", Example: "  parley key attest show",
		RunE: loc.withHome(func(_ *cobra.Command, opts daemon.Options, _ []string) error {
			id, err := keystore.In(opts.Home).PublicIdentity()
			if err != nil {
				return err
			}
			if envelope := id.Attestation(); envelope != nil {
				return out.jsonLine(envelope)
			}
			if err := id.CheckAttestation(time.Now()); err != nil {
				return err
			}
			return fault.EnrolmentInvalid.Errorf("the root key is not attested").WithRemedy("Begin with `parley key attest request`.")
		}),
	}
}

func readEnrolment[T tpm.Request | tpm.Reply](in *input, path string) (*T, error) {
	text, err := in.readText(path)
	if err != nil {
		return nil, fault.Usage.Errorf("%w", err).WithRemedy("Name the file, or - for stdin.")
	}
	return tpm.Parse[T](text)
}

// readCertificates returns at least one certificate. It reads both PEM and DER, because TPM makers
// publish both.
func (in *input) readCertificates(path string) (certificates []*x509.Certificate, err error) {
	data, err := in.readBytes(path, textfile.MaxSize)
	var der []byte
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		der = append(der, block.Bytes...)
	}
	if der == nil {
		der = data
	}
	if err == nil {
		certificates, err = x509.ParseCertificates(der)
	}
	if err == nil && len(certificates) == 0 {
		err = errors.New("it is empty")
	}
	if err != nil {
		return nil, fault.Usage.Errorf("%s: %w", path, err).WithRemedy("Name a file of X.509 certificates, in PEM or DER.")
	}
	return certificates, nil
}
