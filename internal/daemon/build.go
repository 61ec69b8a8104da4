package daemon

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/control/apiserver"
	"github.com/parley-agents/parley/internal/control/metrics"
	"github.com/parley-agents/parley/internal/credential/aip"
	"github.com/parley-agents/parley/internal/credential/attestation"
	"github.com/parley-agents/parley/internal/credential/oidc"
	"github.com/parley-agents/parley/internal/credential/resolve"
	"github.com/parley-agents/parley/internal/credential/servicekey"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/credential/tct"
	"github.com/parley-agents/parley/internal/inbound"
	"github.com/parley-agents/parley/internal/inbound/prove"
	"github.com/parley-agents/parley/internal/inbound/publish"
	"github.com/parley-agents/parley/internal/inbound/upstream"
	"github.com/parley-agents/parley/internal/inbound/upstream/stdio"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/outbound"
	"github.com/parley-agents/parley/internal/outbound/peer"
	"github.com/parley-agents/parley/internal/outbound/service"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/policy/owners"
	"github.com/parley-agents/parley/internal/state/audit"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/trust/reload"
	"github.com/parley-agents/parley/internal/trust/revocation"
	"github.com/parley-agents/parley/localapi"
)

// Background work runs once each tick, or once in so many ticks.
const (
	tick            = time.Second
	checkKeyEvery   = 3
	checkpointEvery = 5
	sweepEvery      = 60
)

// build makes and starts every part of a daemon. Each part gets what it needs from
// the parts above it, and nothing is changed afterwards.
func build(opts Options, life *lifecycle) (*Daemon, error) {
	dir, now, started := opts.Home, opts.Now, opts.Now()
	problems := newProblems(opts.Logger)

	// The settings, our keys, and whom we trust.
	cfg, err := opts.LoadConfig()
	if err != nil {
		return nil, err
	}
	socketPath := cmp.Or(opts.Socket, dir.Socket(cfg.Socket.Path))
	if err := errors.Join(checkSocketPath(socketPath), dir.Make()); err != nil {
		return nil, err
	}
	lock, err := dir.LockDaemon()
	if err != nil {
		return nil, err
	}
	life.closeOnStop(lock)
	id, err := openIdentity(opts, cfg)
	if err != nil {
		return nil, err
	}
	if err := checkFormats(dir, id); err != nil {
		return nil, err
	}
	own := new(keystore.Current)
	own.Store(keystore.NewKeys(id, now))
	trusted, stamp, err := reload.Read(dir, cfg, id.AID)
	if err != nil {
		return nil, err
	}
	settings := func() *config.Config { return trusted.Load().Config }

	// The listener comes early, because our public origin may follow from its address.
	network, err := listenNetwork(life, cfg, opts.Logger)
	if err != nil {
		return nil, err
	}
	public, err := publicOrigin(cfg, network.tcp.Addr().String())
	if err != nil {
		return nil, err
	}

	// What is on disk or in Redis.
	state, err := openState(life, opts, id, settings)
	if err != nil {
		return nil, err
	}
	db, decisions := state.db, metrics.NewDecisions()
	log, err := audit.Open(dir.LogFile(), int64(cfg.Limits.Log), id.Companion, now, decisions.Observe)
	if err != nil {
		return nil, err
	}
	life.closeOnStop(log)
	owned, err := owners.Open(db, now)
	if err != nil {
		return nil, err
	}

	// The parts that must follow every change of trust, and the loader that makes those changes.
	verdicts := attestation.NewVerifier(life.calls, settings, opts.Network, now)
	attestations := attestation.NewPeers(verdicts, logVerdicts(life.calls, trusted, log))
	tcts, err := tct.OpenRecords(db, trusted, attestations, now)
	if err != nil {
		return nil, err
	}
	manifests, links, commands := tct.NewManifests(trusted, public, now), peer.NewPool(own, trusted), stdio.NewPool(opts.Logger, now)
	life.onStop(links.Close)
	life.onStop(commands.Close)
	applyTrust := func(s *trust.Snapshot) error {
		links.Prune()
		commands.Keep(s.Config.Routes)
		manifests.Reset()
		problems.report("settings change", needsRestart(cfg, s.Config))
		err := tcts.RevokeUntrusted()
		problems.report("revocation", err)
		return err
	}
	loader, err := reload.New(reload.Options{
		Home: dir, Trust: trusted, Stamp: stamp, Self: func() identity.AID { return own.Load().AID }, ReadConfig: opts.reloadConfig,
		DB: db, Logger: opts.Logger, Installed: applyTrust, Reloaded: problems.reloaded,
	})
	if err != nil {
		return nil, err
	}
	// Peers may have been removed while no daemon ran. A replica must first hear from the others.
	if !db.Shared() {
		if err := tcts.RevokeUntrusted(); err != nil {
			return nil, err
		}
	}

	// Credentials: those that we issue, and the means to check others'.
	issuers, minter := oidc.NewIssuers(life.stopping, opts.Network, now), oidc.NewMinter(opts.Network, now)
	issuers.Refresh(trusted.Load())
	tctIssuer := &tct.Issuer{
		Trust: trusted, Records: tcts, Manifests: manifests, VerifyOIDC: issuers.Verify, MintOIDC: minter.Mint,
		Follow: followRotations(loader, log, opts.Logger), Now: now,
	}
	root := &rootKey{opts: opts, start: cfg, keys: own, trust: trusted, tcts: tctIssuer, loader: loader, applyTrust: applyTrust, log: log}
	if err := root.renew(life.stopping, own.Load()); err != nil {
		return nil, err
	}
	serviceKeys, errKeys := servicekey.New(own, public, now)
	aipIdentity, errIdentity := aip.OpenIdentity(dir, id, trusted, db.Shared(), now)
	if err := cmp.Or(errKeys, errIdentity); err != nil {
		return nil, err
	}
	archive := resolve.Archive(dir.ArchiveDir())
	tokens := aip.NewVerifier(aipIdentity, resolve.New(func(url string) ([]byte, error) {
		return opts.Network.Get(context.Background(), settings().FetchPolicy(), url)
	}, archive, now))
	revocations, errRevocations := revocation.Open(db, id.AIP, loader, now)
	references, errReferences := aip.OpenReferences(db, public, tokens, opts.Network)
	tokenIssuer, errIssuer := aip.OpenIssuer(db, aip.IssuerOptions{
		Keys: own, Trust: trusted, Identity: aipIdentity, Verifier: tokens, References: references, CheckRevoked: revocations.Check, Now: now,
	})
	if err := cmp.Or(errRevocations, errReferences, errIssuer); err != nil {
		return nil, err
	}
	// Signers' certificates get their own cache, so that they cannot evict the revocation data of peers.
	signers := sigkey.NewResolver(opts.Network, attestation.NewVerifier(life.calls, settings, opts.Network, now), now)

	// Calls that the agent makes.
	host, err := startP2P(life, opts, own, trusted, tcts, problems)
	if err != nil {
		return nil, err
	}
	signer := &sign.Signer{Keys: own, CredentialsFor: tokenIssuer.CredentialsFor, Resolve: tokens.Resolve, Now: now}
	peers := &peer.Client{Life: life.calls, Keys: own, Trust: trusted, Pool: links, TCTs: tctIssuer, Signer: signer, P2P: host, Log: log, Now: now}
	services := service.NewClient(service.Options{Life: life.calls, Keys: own, ServiceKeys: serviceKeys, Trust: trusted, Signer: signer, Log: log, Now: now})
	life.onStop(services.Close)
	outgoing := &outbound.Proxy{
		Trust: trusted, Peers: peers, Services: services, Log: log, SpoolDir: string(dir),
		Delegator: &outbound.Delegator{Issuer: tokenIssuer, Signer: signer, Log: log},
	}
	revoker, err := aip.OpenRevoker(db, tokens, revocations, peers)
	if err != nil {
		return nil, err
	}

	// Calls that arrive.
	signatures := prove.NewSignatures(prove.SignatureOptions{
		Keys: own, Origin: public, Signers: signers, Network: opts.Network, Seen: state.seen, SpoolDir: string(dir), Now: now,
	})
	challenges := prove.NewChallenges(own, state.pending, now)
	lookup := &prove.Lookup{
		Self: id.AIP, TCTs: tcts, Signers: signers, Tokens: tokens, TokenWithdrawn: revoker.Withdrawn,
		PeerAttestations: attestations, SignerAttestations: verdicts,
	}
	prover := prove.New(prove.Options{
		Keys: own, Trust: trusted, Signatures: signatures, Challenges: challenges, Lookup: lookup, Replicas: loader, Shared: db.Shared(), Now: now,
		Dereference: func(ctx context.Context, s *trust.Snapshot, url string) (string, error) {
			return references.Dereference(ctx, peers, s, url)
		},
	})
	agent := upstream.NewClient(commands)
	life.onStop(agent.Close)
	cards := publish.NewCards(publish.CardOptions{Keys: own, Trust: trusted, Origin: public, Agent: agent.Transport, Log: log, Now: now})
	cursorKey, err := id.Derive([]byte("parley cursors"))
	if err != nil {
		return nil, err
	}
	cursors, err := owners.NewCursors(cursorKey.Seed())
	if err != nil {
		return nil, err
	}
	gate := inbound.NewGate(inbound.Options{
		Trust: trusted, Replicas: loader, Origin: public, Prover: prover, ReadBody: signatures.ReadBody, LookUp: lookup.Trusted,
		Owners: owned, Cursors: cursors, ExtendedCard: cards.Extended, Log: log, Warn: problems.warn, Now: now,
	})
	aitpOptions := publish.Options{
		Keys: own, Trust: trusted, Replicas: loader, TCTs: tctIssuer, Attestations: attestations, Seen: state.seen, Shared: state.pending, Log: log, Now: now,
	}
	handshakes := publish.NewHandshakes(aitpOptions)
	incoming := gate.Handler(agent,
		handshakes,
		publish.NewRedemptions(aitpOptions, signatures, challenges),
		&publish.Notices{Trust: trusted, Prover: prover, Revocations: revocations, Log: log},
		publish.NewProvider(trusted, signatures, serviceKeys, log),
		&publish.Documents{
			Keys: own, Trust: trusted, Manifests: manifests, TCTs: tcts, AIP: aipIdentity, References: references,
			Revocations: revocations, ServiceKeys: serviceKeys, Cards: cards,
		},
	)

	// What the operator and the local agent talk to.
	local, err := listenLocal(life, opts, cfg, socketPath)
	if err != nil {
		return nil, err
	}
	factory := serverFactory{life, opts.Logger, problems}
	servers := factory.newPublic(dir, cfg, network, incoming, root.certificate)
	monitor := &monitor{
		opts: opts, start: cfg, origin: public, keys: own, trust: trusted, root: root, problems: problems, stopping: life.stopping,
		issuers: issuers, minter: minter, peers: peers, warnings: gate.Warnings,
		fixed: localapi.Status{
			Version: Version(), StartedAt: started.UTC(), Listen: network.tcp.Addr().String(), Socket: socketPath, Store: cfg.Store.String(),
			HTTP3: servers.http3State, ForwardAuth: address(local.forwardAuth), Monitor: address(local.monitor),
		},
	}
	scrapes := metrics.Handler(Version(), decisions, monitor.gauges()...)
	api := &apiserver.API{
		Trust: trusted, Call: outgoing.Serve,
		Daemon: apiserver.Daemon{
			Status: monitor.status, Ready: monitor.ready, Doctor: monitor.diagnose, Metrics: scrapes, LogFile: dir.LogFile(), Stopping: life.stopping,
		},
		Peers:      apiserver.Peers{Trust: trusted, Edit: loader.Edit, Ping: peers.Ping, Tier: attestations.ReportedTier},
		Signatures: apiserver.Signatures{Trust: trusted, Services: services, Verify: gate.Verify, Explain: signatures.Explain},
		Tokens: apiserver.Tokens{
			Keys: own, Trust: trusted, Issuer: tokenIssuer, Revoke: revoker.Revoke, Check: prover.CheckToken, Archive: archive, Log: log, Now: now,
		},
		TCTs: apiserver.TCTs{Trust: trusted, Records: tcts, Sync: loader.Sync, Delegate: peers.Delegate, Log: log},
		Keys: apiserver.Keys{
			Trust: trusted, AIP: aipIdentity, ServiceKeys: serviceKeys, Identity: monitor.identity, Rotate: root.rotate, Ping: peers.Ping,
		},
	}

	// Start serving.
	removeTemporaryFiles(dir)
	problems.warnOfConfig(cfg)
	factory.serveMonitor(local.monitor, monitor.handler(scrapes))
	state.followReplicas(life, loader, problems)
	factory.servePublic(servers, cfg, network.tcp, host)
	front := factory.serveForwardAuth(local.forwardAuth, gate.ForwardAuth(cfg.ForwardAuth))
	socket := factory.serveSocket(local.socket, api.Handler())

	// The work that no request prompts. A hung TPM or a silent peer holds up only its own loop.
	life.every(tick, func(n int) {
		loader.Poll()
		problems.report("certificate", root.checkCertificate())
		if n%checkpointEvery == 0 {
			problems.report("decision log", log.Checkpoint())
		}
		attestations.Renew()
		links.NoticeAttestation()
		issuers.Refresh(trusted.Load())
		trusted.Recheck()
		commands.Sweep()
		if n%sweepEvery == 0 {
			for _, part := range []interface{ Sweep() }{prover, signers, challenges, handshakes, tokens} {
				part.Sweep()
			}
			removeTemporaryFiles(dir)
			problems.report("sweep", errors.Join(
				tcts.Sweep(), revocations.Sweep(), tokenIssuer.Sweep(), references.Sweep(), aipIdentity.ArchiveKeys(), owned.Sweep(),
			))
		}
	})
	life.every(tick, func(n int) {
		problems.report("agent token", services.RenewAgentTokens())
		if n%checkKeyEvery == 0 {
			// Calls go on for most of an hour after a TPM fails, so they would not reveal the failure.
			problems.report("key", own.Load().CheckKey(life.stopping))
			problems.report("key attestation", own.Load().CheckAttestation(now()))
		}
		problems.report("renewal", root.renew(life.stopping, own.Load()))
	})
	life.every(tick, func(int) {
		life.background.Go(func() { problems.report("revocation notices", revoker.RetryNotices(life.stopping)) })
	})
	return &Daemon{life, loader, monitor, servers, front, socket}, nil
}
