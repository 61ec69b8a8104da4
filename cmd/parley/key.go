package main

import (
	"context"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/a2a"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/localapi"
)

func keyCommand(in *input, out *output, loc *locator) *cobra.Command {
	return group("key", "Rotate, certify and publish the agent's keys",
		keyListCommand(out, loc), keyRotateCommand(out, loc), keyRemoveCommand(out, loc),
		keyExportCommand(out, loc), keyJWKSCommand(out, loc),
		keyServicesCommand(out, loc), keyTenantCommand(out, loc), keyAttestCommand(in, out, loc), keyCACommand(in, out))
}

// printKeys prints the list of AIP keys that a call returned.
func printKeys(out *output, list *localapi.KeyList, err error) error {
	return out.result(list, err, func() {
		out.linef("%s", list.AIP)
		rows := [][]string{{"ID", "THUMBPRINT", "VALID UNTIL", "STATE"}}
		for _, k := range list.Keys {
			rows = append(rows, []string{k.ID, k.JKT, k.ValidUntil.UTC().Format(time.RFC3339), keyState(k, time.Now())})
		}
		out.table(rows)
	})
}

func keyState(k localapi.AIPKey, now time.Time) string {
	switch {
	case k.Signing:
		return "signing"
	case !now.Before(k.ValidUntil):
		return "retired"
	case now.Before(k.SignsFrom):
		return "signs from " + k.SignsFrom.UTC().Format(time.RFC3339)
	}
	return "retiring"
}

func keyListCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use: "list", Short: "List the keys that sign this agent's AIP tokens", Example: "  parley key list",
		RunE: loc.withDaemon(func(cmd *cobra.Command, client *localapi.Client, _ []string) error {
			list, err := client.AIPKeys(cmd.Context())
			return printKeys(out, list, err)
		}),
	}
}

func keyRemoveCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "remove ID",
		Short: "Withdraw an AIP key, and all that it signed",
		Long: `Take a key out of the identity document, by its ID in "parley key list". That
revokes all that it signed: here at once, and elsewhere when a verifier's copy,
kept for five minutes, runs out. The newest key cannot be removed; rotate first.`,
		Example: "  parley key remove key-1",
		Args:    arguments(1, 1),
		RunE: loc.withDaemon(func(cmd *cobra.Command, client *localapi.Client, args []string) error {
			list, err := client.RemoveAIPKey(cmd.Context(), args[0])
			return printKeys(out, list, err)
		}),
	}
}

func keyJWKSCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:     "jwks",
		Short:   "Print the public root key as a JWK set",
		Long:    "Print the public root key as a JWK set, to register this agent as a client of an\nidentity provider. Register it again after \"parley key rotate\".",
		Example: "  parley key jwks > jwks.json",
		RunE: loc.withBackend(func(cmd *cobra.Command, b backend, _ []string) error {
			id, err := b.Identity(cmd.Context())
			if err != nil {
				return err
			}
			aid, err := identity.ParseAID(id.AID)
			if err == nil {
				out.linef("%s", a2a.KeySet(aid.Key()))
			}
			return err
		}),
	}
}

func keyExportCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "export DIR",
		Short: "Write the public documents, for a static host",
		Long: `Write the documents that this agent publishes under DIR, which stands for the
root of its domain. They hold no secret. The identity document expires in 30
days, so export again before then, and after each change of keys or services.`,
		Example: "  parley key export /var/www/html",
		Args:    arguments(1, 1),
		RunE: loc.withDaemon(func(cmd *cobra.Command, client *localapi.Client, args []string) error {
			return exportDocuments(cmd.Context(), out, client, args[0])
		}),
	}
}

func exportDocuments(ctx context.Context, out *output, client *localapi.Client, dir string) error {
	documents, err := client.Documents(ctx)
	if err != nil {
		return err
	}
	written := []string{}
	for _, path := range slices.Sorted(maps.Keys(documents.Files)) {
		name := filepath.FromSlash(strings.TrimPrefix(path, "/"))
		if err := writePublic(dir, name, documents.Files[path]); err != nil {
			return fault.Usage.Errorf("%w", err).WithRemedy("Name a directory that you can write to.")
		}
		written = append(written, filepath.Join(dir, name))
	}
	return out.print(map[string][]string{"files": written}, func() {
		for _, name := range written {
			out.linef("%s", name)
		}
	})
}

// writePublic writes a file that must lie within dir. It renames the file into place, so that a web
// server never serves half of it.
//
//nolint:gosec // the server's user must be able to read it
func writePublic(dir, name, content string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	if err := root.MkdirAll(filepath.Dir(name), 0o755); err != nil {
		return err
	}
	if err := root.WriteFile(name+".new", []byte(content), 0o644); err != nil {
		return err
	}
	return root.Rename(name+".new", name)
}

func keyServicesCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use: "services", Short: "List what each outside service knows this agent by", Example: "  parley key services",
		RunE: loc.withDaemon(func(cmd *cobra.Command, client *localapi.Client, _ []string) error {
			list, err := client.Services(cmd.Context())
			return out.result(localapi.ServiceList{Services: list}, err, func() {
				rows := [][]string{{"SERVICE", "SIGN", "THUMBPRINT", "KNOWN AS"}}
				for _, s := range list {
					rows = append(rows, []string{s.URL, s.Sign, s.JKT, strings.TrimSpace(s.KnownAs + " " + s.Subject)})
				}
				out.table(rows)
			})
		}),
	}
}

func keyTenantCommand(out *output, loc *locator) *cobra.Command {
	return &cobra.Command{
		Use:   "tenant URL TENANT",
		Short: "Print the entry for a service's key registry",
		Long: `Print the entry that the service at URL, which has "sign: tenant", needs in its
key registry. TENANT is the service's own name for the tenant. It holds no
secret.`,
		Example: "  parley key tenant https://shop.example acme",
		Args:    arguments(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			return tenantEntry(cmd.Context(), out, loc, args[0], args[1])
		},
	}
}

func tenantEntry(ctx context.Context, out *output, loc *locator, url, tenant string) error {
	at, _, err := origin.Split(url)
	if err != nil || config.CheckSubject(tenant) != nil {
		return fault.Usage.Errorf("give the service's URL, and the tenant's name in plain ASCII")
	}
	client, err := loc.client(startingWait)
	if err != nil {
		return err
	}
	list, err := client.Services(ctx)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(list, func(s localapi.Service) bool { return s.URL == at.String() && s.Sign == config.SignTenant })
	if i < 0 {
		return fault.Usage.Errorf("%s is not a service with `sign: tenant`", at).WithRemedy("List it under `services` in the configuration.")
	}
	s := list[i]
	return out.print(map[string]string{"tenantId": tenant, "keyId": s.KnownAs, "status": "ACTIVE", "publicKeyBase64": s.PublicKeyBase64}, func() {
		out.linef("- {tenantId: %q, keyId: %q, status: ACTIVE, publicKeyBase64: %q}", tenant, s.KnownAs, s.PublicKeyBase64)
	})
}

func keyRotateCommand(out *output, loc *locator) *cobra.Command {
	var (
		aip  bool
		root localapi.RootKey
	)
	cmd := &cobra.Command{
		Use:   "rotate",
		Short: "Replace the root key, or the key of an aip:web identity",
		Long: `Replace the root key. The old key names its successor, so parley peers follow
without being pinned again. Any other peer, and one that pinned with
--no-follow, needs the new line from "parley id". The AIP identity and its
tokens stay. If the old key was stolen, do not rotate: make a new identity, and
have every peer pin it in place of the old one.

With --aip, move an aip:web identity to a new key instead. It is published now,
and signs once every verifier's cache has it. The old key's tokens work until
the overlap ends. If a static host serves the document, run "parley key export"
and upload it right away.`,
		Example: `  parley key rotate
  parley key rotate --key tpm
  parley key rotate --aip --after 1h --overlap 72h`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			timed := cmd.Flags().Changed("after") || cmd.Flags().Changed("overlap")
			if aip && root != (localapi.RootKey{}) || !aip && timed {
				return usage(cmd, "--after and --overlap go with --aip, and --key, --alg and --tpm without it")
			}
			if aip {
				return rotateAIP(out, loc, cmd)
			}
			return rotateRoot(cmd.Context(), out, loc, root)
		},
	}
	cmd.Flags().StringVar(&root.Key, "key", "", "`WHERE` the new root key lives: file or tpm (default: as the old one)")
	cmd.Flags().StringVar(&root.Alg, "alg", "", "the new root key's `ALGORITHM`: ed25519 or p256 (default: as the old one)")
	cmd.Flags().StringVar(&root.TPM, "tpm", "", "the `PATH` of the TPM's device, or of a swtpm socket")
	cmd.Flags().BoolVar(&aip, "aip", false, "rotate the AIP key, and not the root")
	durationFlag(cmd, new(time.Duration), "after", 10*time.Minute, "with --aip, the new key signs after `DURATION`")
	durationFlag(cmd, new(time.Duration), "overlap", 24*time.Hour, "with --aip, the old key then stays valid for `DURATION`")
	return cmd
}

func rotateRoot(ctx context.Context, out *output, loc *locator, key localapi.RootKey) (err error) {
	if key.TPM != "" {
		// The daemon has another working directory.
		if key.TPM, err = filepath.Abs(key.TPM); err != nil {
			return err
		}
	}
	b, err := loc.backend(ctx)
	if err != nil {
		return err
	}
	rotated, err := b.RotateRoot(ctx, key)
	return out.result(rotated, err, func() {
		out.notef("The root key of %s is replaced. Parley peers follow at their next handshake; any other needs this line.", rotated.Name)
		out.linef("%s", peerAddLine(&rotated.Identity))
		if len(rotated.Told) > 0 {
			out.notef("Already following: %s", strings.Join(rotated.Told, ", "))
		}
		if len(rotated.Unreached) > 0 {
			out.notef("No handshake yet with: %s. `parley ping` says why.", strings.Join(rotated.Unreached, ", "))
		}
	})
}

func rotateAIP(out *output, loc *locator, cmd *cobra.Command) (err error) {
	var rotation localapi.KeyRotation
	if rotation.AfterS, err = seconds(cmd, "after", 0); err != nil {
		return err
	}
	if rotation.OverlapS, err = seconds(cmd, "overlap", 0); err != nil {
		return err
	}
	client, err := loc.client(startingWait)
	if err != nil {
		return err
	}
	list, err := client.RotateAIPKey(cmd.Context(), rotation)
	return printKeys(out, list, err)
}
