package main

import (
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/textfile"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/keystore/tpm"
)

func (c *cli) keyAttestCommand() *cobra.Command {
	return group("attest", "Prove to peers that the root key is in a TPM",
		c.attestRequestCommand(), c.attestInstallCommand(), c.attestShowCommand())
}

func (c *cli) attestRequestCommand() *cobra.Command {
	var ekFile string
	cmd := &cobra.Command{
		Use:   "request",
		Short: "Print a request for the operator's CA",
		Long: `Print a request for "parley key ca certify". It holds no secret, but its EK
certificate identifies this machine.`,
		Example: "  parley key attest request > request.json",
		Args:    arguments(0, 0),
		RunE: func(*cobra.Command, []string) error {
			opts, err := c.options()
			if err != nil {
				return err
			}
			var ek []byte
			if ekFile != "" {
				certificates, err := c.readCertificates(ekFile)
				if err != nil {
					return err
				}
				ek = certificates[0].Raw
			}
			request, err := keystore.In(opts.Home).RequestAttestation(ek)
			if err != nil {
				return err
			}
			return json.NewEncoder(c.stdout).Encode(request)
		},
	}
	cmd.Flags().StringVar(&ekFile, "ek-cert", "", "the `FILE` of the TPM's endorsement (EK) certificate, if the TPM does not hold it")
	return cmd
}

func (c *cli) attestInstallCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "install REPLY",
		Short: "Open the CA's reply, and attest the root key",
		Long: `Have the TPM open the reply of "parley key ca certify", and attest the root key.
A running daemon presents the result from its next handshake on.`,
		Example: "  parley key attest install reply.json",
		Args:    arguments(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			opts, err := c.options()
			if err != nil {
				return err
			}
			reply, err := readEnrolment[tpm.Reply](c, args[0])
			if err != nil {
				return err
			}
			certificate, err := keystore.In(opts.Home).InstallAttestation(reply, time.Now())
			if err != nil {
				return err
			}
			serial, issuer := certificate.SerialNumber.Text(16), certificate.Issuer.CommonName
			return c.print(map[string]any{"serial": serial, "issuer": issuer, "expires_at": certificate.NotAfter}, func() {
				c.linef("The root key is attested until %s, by certificate %s of %s.", certificate.NotAfter.Format(time.RFC3339), serial, issuer)
			})
		},
	}
}

func (c *cli) attestShowCommand() *cobra.Command {
	return &cobra.Command{
		Use: "show", Short: "Print the statement that peers are given", Example: "  parley key attest show", Args: arguments(0, 0),
		RunE: func(*cobra.Command, []string) error {
			opts, err := c.options()
			if err != nil {
				return err
			}
			id, err := keystore.In(opts.Home).PublicIdentity()
			if err != nil {
				return err
			}
			if envelope := id.Attestation(); envelope != nil {
				return json.NewEncoder(c.stdout).Encode(envelope)
			}
			if err := id.CheckAttestation(time.Now()); err != nil {
				return err
			}
			return fault.EnrolmentInvalid.Errorf("the root key is not attested").WithRemedy("Begin with `parley key attest request`.")
		},
	}
}

func readEnrolment[T tpm.Request | tpm.Reply](c *cli, path string) (*T, error) {
	text, err := c.readText(path)
	if err != nil {
		return nil, fault.Usage.Errorf("%w", err).WithRemedy("Name the file, or - for stdin.")
	}
	return tpm.Parse[T](text)
}

// readCertificates returns at least one. Makers publish both PEM and DER.
func (c *cli) readCertificates(path string) (certificates []*x509.Certificate, err error) {
	var data, der []byte
	file, err := c.open(path)
	if err == nil {
		defer file.Close()
		data, err = io.ReadAll(io.LimitReader(file, textfile.MaxSize))
	}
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
