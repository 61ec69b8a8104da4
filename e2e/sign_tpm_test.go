package e2e

import (
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/keystore/tpmca"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/testenv/swtpm"
	"github.com/parley-agents/parley/internal/wire/tier"
)

func TestNoProfileCostsATPMSignature(t *testing.T) {
	w, bus, service := newWorld(t), swtpm.New(t).Bus(), newAgent(t)
	alice := w.node("alice")
	must(keystore.In(alice.opts.Home).GenerateIdentity("alice", keystore.KeySpec{Kind: keystore.KindTPM, TPM: bus.Path}))
	for _, profile := range []string{"jkt-jwt", "hwk", "jwks_uri", "aauth", "neotoma", "web-bot-auth", "tenant"} {
		alice.configure("key_url: %s\nservices: [{url: %q, sign: %s}]", alicesKeys, service.URL, profile).start()
		before := bus.Signatures.Load()
		for range 5 {
			require.NotEmpty(t, alice.get(service.URL+"/").echo().Header.Get("Signature"))
		}
		assert.Equal(t, before, bus.Signatures.Load(), profile)
		alice.stop()
	}
}

func TestNeotomaCarriesATPMsAttestation(t *testing.T) {
	e := newEnrolment(t)
	e.ca = filepath.Join(e.ca, "with-a-crl")
	crl := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, tpmca.Dir(e.ca).CRLFile()) }))
	defer crl.Close()
	e.operator.OK("key", "ca", "init", e.ca, "--crl-url", crl.URL+"/ca.crl")
	shop := sidecar.New(t, "shop").Configure("%sprivate_hosts: [127.0.0.1]\nattestation: {tpm2: [%q]}", openService, tpmca.Dir(e.ca).RootFile())
	shop.Start("--upstream", newAgent(t).URL)
	alice := e.machine.Configure("services: [{url: %q, sign: neotoma, attest: true}]", shop.URL()).Start()
	assert.Contains(t, alice.Fails("config_invalid", "call", shop.URL()), "parley key attest")

	alice.OK("key", "attest", "install", e.reply(e.request()))
	header := alice.Echo(shop.URL()+"/store?a=1", "-d", "owl").Header
	assert.Equal(t, tier.Hardware, header.Get("Parley-Tier"))
	assert.Equal(t, "urn:jkt:sha-256:"+alice.Status.JKT, header.Get("Parley-Caller"))
	alice.OK("key", "rotate")
	assert.Equal(t, tier.Hardware, alice.Echo(shop.URL()).Header.Get("Parley-Tier"))
}
