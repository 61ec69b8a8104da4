package main

import (
	"context"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/wire/capability"
	"github.com/parley-agents/parley/localapi"
)

// findPeer returns the entry of that name, or nil if there is none or the peers cannot be read.
func findPeer(ctx context.Context, b backend, name string) *localapi.Peer {
	peers, _ := b.Peers(ctx) // the change that follows reports the error
	if i := slices.IndexFunc(peers, func(p localapi.Peer) bool { return p.Name == name }); i >= 0 {
		return &peers[i]
	}
	return nil
}

// noteSideEffects says what `peer add` did beyond what its arguments show. replaced may be nil.
func noteSideEffects(out *output, asked localapi.Peer, replaced, stored *localapi.Peer) {
	say := out.linef
	if out.json {
		say = out.notef
	}
	// Check normalizes the AID, so that it can be compared with the stored one.
	if given := (config.Peer{Name: asked.Name, AID: asked.AID}); given.Check() == nil && given.AID != stored.AID {
		say("The key that you gave was rotated, so its successor is pinned instead: %s", stored.AID)
		say("Whoever held the old key chose that successor, even a thief. If the peer's `parley id` shows another key, run `parley peer remove %s`.", stored.Name)
	}
	if replaced == nil {
		return
	}
	if replaced.AID != "" && replaced.AID != stored.AID {
		say("This replaced the key that was pinned for %s: %s", stored.Name, replaced.AID)
	}
	if lost := dropped(replaced, stored); len(lost) > 0 {
		say("This replaced the earlier entry for %s, and dropped: %s", stored.Name, strings.Join(lost, "; "))
		say("To keep any of these, run the command again with them.")
	}
}

// dropped lists the settings that an entry has lost, as arguments of `peer add`.
func dropped(old, current *localapi.Peer) (lost []string) {
	list := func(label string, before []string, kept func(string) bool) {
		if gone := slices.DeleteFunc(slices.Clone(before), kept); len(gone) > 0 {
			lost = append(lost, label+" "+strings.Join(gone, ","))
		}
	}
	value := func(label, before, now string) {
		list(label, []string{before}, func(v string) bool { return v == "" || v == now })
	}
	flag := func(name string, before, now bool) {
		if before && !now {
			lost = append(lost, name)
		}
	}
	subjects := func(p *localapi.Peer) []string { return append([]string{p.Subject}, p.OtherSubjects...) }

	list("the endpoint", old.Endpoints, func(e string) bool { return slices.Contains(current.Endpoints, e) })
	list("--allow", old.Allow, func(c string) bool { return capability.Covers(current.Allow, c) })
	list("--delegate", old.Delegate, func(c string) bool { return capability.Covers(current.Delegate, c) })
	list("--subject", subjects(old), func(s string) bool { return s == "" || slices.Contains(subjects(current), s) })
	if !followsFrom(old.AIP, current.AID) {
		value("--aip", old.AIP, current.AIP)
	}
	value("--issuer", old.Issuer, current.Issuer)
	value("--jkt", old.JKT, current.JKT)
	value("--key-url", old.KeyURL, current.KeyURL)
	value("--aitp", old.AITP, current.AITP)
	flag("--may-delegate", old.MayDelegate, current.MayDelegate)
	flag("--no-follow", old.NoFollow, current.NoFollow)
	flag("--mutual-auth", old.MutualAuth, current.MutualAuth)
	flag("--bearer", old.Bearer, current.Bearer)
	flag("--unsigned-hops", old.UnsignedHops, current.UnsignedHops)
	flag("--unsafe-bare-pop", old.UnsafeBarePoP, current.UnsafeBarePoP)
	return lost
}

// checkRemoved fails if the configuration file still trusts a peer that was just
// removed from the home's own list. removed may be nil.
func checkRemoved(ctx context.Context, b backend, name string, removed *localapi.Peer) error {
	peers, _ := b.Peers(ctx) // if they cannot be read, `parley status` says why
	for _, p := range peers {
		if p.Name == name || removed != nil && removed.AID != "" && p.AID == removed.AID {
			return fault.PeerConflict.Errorf("%s was removed from peers.yaml, but is still trusted as the peer %s of the configuration file", name, p.Name).
				WithRemedy("Delete it there too, unless you meant to move it there.")
		}
	}
	return nil
}
