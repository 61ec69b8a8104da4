package main

import (
	"cmp"
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/daemon"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/localapi"
)

type initFlags struct {
	keystore.KeySpec
	name, importFile string
}

func initCommand(in *input, out *output, loc *locator) *cobra.Command {
	var f initFlags
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Make the agent's identity",
		Long: `Make the agent's identity, or take an existing key. An identity is never
overwritten. "parley run" does this by itself in a new home.`,
		Example: `  parley init --name alice
  parley init --name alice --alg p256
  parley init --name alice --key tpm
  parley init --name alice --import key.pem`,
		RunE: loc.withHome(func(cmd *cobra.Command, opts daemon.Options, _ []string) error {
			return initHome(cmd.Context(), in, out, opts, f)
		}),
	}
	cmd.Flags().StringVar(&f.name, "name", "", "the `NAME` that peers are offered for this agent (default: the machine's)")
	cmd.Flags().StringVar(&f.Kind, "key", keystore.KindFile, "`WHERE` the key lives: file or tpm")
	cmd.Flags().StringVar(&f.TPM, "tpm", "", "the `PATH` of the TPM's device, or of a swtpm socket (default: the system's TPM)")
	cmd.Flags().StringVar(&f.Alg, "alg", "", "the key's `ALGORITHM`: ed25519 (default in a file) or p256")
	cmd.Flags().StringVar(&f.importFile, "import", "", "take the key in `FILE`, or - for stdin: PEM, JWK, or the output of \"aitp keygen\"")
	return cmd
}

func initHome(ctx context.Context, in *input, out *output, opts daemon.Options, f initFlags) error {
	cfg, err := opts.LoadConfig()
	if err != nil {
		return err
	}
	name := cmp.Or(f.name, cfg.Name, daemon.DefaultName())
	if err := origin.CheckName(name); err != nil {
		return fault.Usage.Errorf("--name: %w", err).WithRemedy("For example: --name alice")
	}
	if err := makeIdentity(in, opts.Home, name, f); err != nil {
		return err
	}
	if !out.json {
		out.notef("Made the identity of %s in %s.", name, opts.Home)
	}
	return showIdentity(ctx, out, daemon.Stopped(opts))
}

func makeIdentity(in *input, dir home.Dir, name string, f initFlags) error {
	if f.importFile == "" {
		_, err := keystore.In(dir).GenerateIdentity(name, f.KeySpec)
		return err
	}
	alg, err := f.Algorithm()
	if err != nil {
		return err
	}
	if f.Kind != keystore.KindFile || f.TPM != "" {
		return fault.Usage.Errorf("an imported key lives in a file").
			WithRemedy("Import it, and then run `parley key rotate --key tpm` for a key that was never outside the TPM.")
	}
	var (
		key *keys.PrivateKey
		aid identity.AID
	)
	text, err := in.readText(f.importFile)
	if err == nil {
		key, aid, err = keystore.ParseKey(text)
	}
	if err != nil {
		return fault.KeyInvalid.Errorf("--import %s: %w", f.importFile, err)
	}
	if f.Alg != "" && key.Public().Algorithm() != alg {
		return fault.KeyInvalid.Errorf("the key in %s is not %s", f.importFile, f.Alg).WithRemedy("Leave out --alg.")
	}
	_, err = keystore.In(dir).CreateIdentity(name, aid, key)
	return err
}

func idCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "id",
		Short: "Print the line with which others pin this agent",
		Long: `Print the "parley peer add" line to hand to others. It holds nothing secret, but
it must reach them unaltered. They add --allow to say what this agent may do.`,
		Example: "  parley id\n  parley id --json",
		RunE: loc.withBackend(func(cmd *cobra.Command, b backend, _ []string) error {
			return showIdentity(cmd.Context(), out, b)
		}),
	}
}

func showIdentity(ctx context.Context, out *output, b backend) error {
	id, err := b.Identity(ctx)
	return out.result(id, err, func() { out.linef("%s", peerAddLine(id)) })
}

func peerAddLine(id *localapi.Identity) string {
	words := append([]string{"parley peer add", id.Name, id.AID}, id.Endpoints...)
	// A peer can derive an AIP identifier from the AID only if both name the same key.
	if !followsFrom(id.AIP, id.AID) {
		words = append(words, "--aip", id.AIP)
	}
	return strings.Join(words, " ")
}

func followsFrom(aipText, aidText string) bool {
	aid, _ := identity.ParseAID(aidText)
	aip, err := identity.NewAIP(aid.Key())
	return err == nil && aip.String() == aipText
}
