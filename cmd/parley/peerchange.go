package main

import (
	"context"
	"slices"
	"strings"

	"github.com/parley-agents/parley/internal/capability"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/localapi"
)

// findPeer returns the entry of that name, or nil if there is none or the peers cannot be read.
func findPeer(ctx context.Context, k keeper, name string) *localapi.Peer {
	peers, _ := k.Peers(ctx) // a fault shows when the peer is stored
	if i := slices.IndexFunc(peers, func(p localapi.Peer) bool { return p.Name == name }); i >= 0 {
		return &peers[i]
	}
	return nil
}

// noteSurprises says what `peer add` did beyond what its arguments show. replaced may be nil.
func (c *cli) noteSurprises(asked localapi.Peer, replaced, stored *localapi.Peer) {
	say := c.linef
	if c.json {
		say = c.notef
	}
	// Check puts the key in the spelling in which it is stored.
	if given := (config.Peer{Name: asked.Name, AID: asked.AID}); given.Check() == nil && given.AID != stored.AID {
		say("The key that you gave was rotated, so its successor is pinned instead: %s", stored.AID)
		say("If the peer's `parley id` shows another key, run `parley peer remove %s`.", stored.Name)
	}
	if replaced == nil {
		return
	}
	if lost := dropped(replaced, stored); len(lost) > 0 {
		say("This replaced the earlier entry for %s, and dropped: %s", stored.Name, strings.Join(lost, "; "))
		say("To keep any of these, run the command again with them.")
	}
}

// dropped lists what was has and is lacks, as the arguments of `peer add` spell it.
func dropped(was, is *localapi.Peer) (lost []string) {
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

	value("the key", was.AID, is.AID)
	list("the endpoint", was.Endpoints, func(e string) bool { return slices.Contains(is.Endpoints, e) })
	list("--allow", was.Allow, func(c string) bool { return capability.Covers(is.Allow, c) })
	list("--delegate", was.Delegate, func(c string) bool { return capability.Covers(is.Delegate, c) })
	list("--subject", subjects(was), func(s string) bool { return s == "" || slices.Contains(subjects(is), s) })
	if !followsFrom(was.AIP, is.AID) {
		value("--aip", was.AIP, is.AIP)
	}
	value("--issuer", was.Issuer, is.Issuer)
	value("--jkt", was.JKT, is.JKT)
	value("--key-url", was.KeyURL, is.KeyURL)
	value("--aitp", was.AITP, is.AITP)
	flag("--may-delegate", was.MayDelegate, is.MayDelegate)
	flag("--no-follow", was.NoFollow, is.NoFollow)
	flag("--mutual-auth", was.MutualAuth, is.MutualAuth)
	flag("--bearer", was.Bearer, is.Bearer)
	flag("--unsigned-hops", was.UnsignedHops, is.UnsignedHops)
	flag("--unsafe-bare-pop", was.UnsafeBarePoP, is.UnsafeBarePoP)
	return lost
}
