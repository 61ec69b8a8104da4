package main

import (
	"context"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/parley-agents/parley/localapi"
)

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
