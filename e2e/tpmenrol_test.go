package e2e

import (
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"encoding/pem"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/testenv/sidecar"
	"github.com/parley-agents/parley/internal/testenv/swtpm"
	"github.com/parley-agents/parley/internal/wire/attest"
)

// An enrolment is a machine with a certified TPM, and its operator's CA.
type enrolment struct {
	t                 *testing.T
	chip              *swtpm.TPM
	machine, operator *sidecar.Sidecar
	ca                string
}

// enrolmentCRL is never dialled.
const enrolmentCRL = "https://pki.invalid/ca.crl"

func newEnrolment(t *testing.T) *enrolment {
	e := &enrolment{t: t, chip: swtpm.NewCertified(t), operator: sidecar.New(t, "operator"), ca: t.TempDir()}
	e.machine = sidecarInTPM(t, "alice", e.chip.Path)
	e.operator.OK("key", "ca", "init", e.ca, "--crl-url", enrolmentCRL)
	return e
}

func (e *enrolment) file(name, content string) string {
	require.NoError(e.t, os.WriteFile(e.chip.File(name), []byte(content), 0o600))
	return e.chip.File(name)
}

func (e *enrolment) reply(request string) string {
	return e.file("reply.json", e.operator.OK("key", "ca", "certify", e.ca, request, "--makers", e.chip.Makers[0], "--makers", e.chip.Makers[1]))
}

func (e *enrolment) request() string {
	return e.file("request.json", e.machine.OK("key", "attest", "request"))
}

func (e *enrolment) identity() *keystore.Identity {
	return must(keystore.In(home.Dir(e.machine.Home)).Identity())
}

func (e *enrolment) outcome(envelope []byte, b attest.Binding) attest.Outcome {
	roots := x509.NewCertPool()
	require.True(e.t, roots.AppendCertsFromPEM(readFile(e.t, filepath.Join(e.ca, "ca.pem"))))
	verifier := attest.NewVerifier(attest.Policy{Roots: map[attest.Format]*x509.CertPool{attest.TPM2: roots}}, time.Now,
		func(url string, _ []byte) ([]byte, error) {
			assert.Equal(e.t, enrolmentCRL, url)
			return os.ReadFile(filepath.Join(e.ca, "ca.crl"))
		})
	return verifier.Verify(e.t.Context(), envelope, b).Outcome
}

func rootBinding(id *keystore.Identity) attest.Binding {
	return attest.Binding{Key: id.AID.Key(), Issuer: id.AID.String()}
}

func TestEnrolmentFromRequestToRevocation(t *testing.T) {
	e := newEnrolment(t)
	first := e.machine.Start().Status.AID
	opened := e.identity()
	assert.Nil(t, opened.Attestation())
	var installed struct{ Serial string }
	e.machine.JSON(&installed, "key", "attest", "install", e.reply(e.request()))
	require.Equal(t, attest.Verified, e.outcome(opened.Attestation(), rootBinding(opened)), "seen without opening the home again")
	assert.JSONEq(t, string(opened.Attestation()), e.machine.OK("key", "attest", "show"))
	e.checkWithTools(opened)

	claims := attest.Binding{Key: opened.AID.Key(), Issuer: "https://agent.example", Subject: "aauth:a@agent.example", IssuedAt: 1800000000}
	assert.Equal(t, attest.Verified, e.outcome(must(opened.Certify(claims)), claims))
	assert.Equal(t, attest.ChallengeMismatch, e.outcome(opened.Attestation(), claims))
	require.NoError(t, opened.CheckAttestation(time.Now()))
	require.ErrorIs(t, opened.CheckAttestation(time.Now().AddDate(2, 0, 0)), fault.EnrolmentInvalid)

	e.machine.OK("key", "rotate")
	rotated := e.identity()
	require.NotEqual(t, first, rotated.AID.String())
	assert.Equal(t, attest.Verified, e.outcome(rotated.Attestation(), rootBinding(rotated)))

	e.operator.OK("key", "ca", "revoke", e.ca, installed.Serial)
	assert.Contains(t, e.operator.OK("key", "ca", "list", e.ca), "revoked")
	assert.EqualValues(t, "revoked", e.outcome(rotated.Attestation(), rootBinding(rotated)))

	e.machine.OK("key", "rotate", "--tpm", swtpm.New(t).Path)
	assert.Nil(t, e.identity().Attestation(), "the attestation key stays in the old TPM")
	assert.Empty(t, e.chip.Loaded())
}

// checkWithTools has tpm2-tools, in another TPM, verify the signature and name the key.
func (e *enrolment) checkWithTools(id *keystore.Identity) {
	var envelope struct {
		Statement struct {
			Sig, CertInfo, PubArea string
			X5C                    []string
		}
	}
	require.NoError(e.t, json.Unmarshal(id.Attestation(), &envelope))
	s, judge := envelope.Statement, swtpm.New(e.t)
	leaf := must(x509.ParseCertificate(must(b64.Decode(s.X5C[0]))))
	info := must(b64.Decode(s.CertInfo))
	for name, data := range map[string][]byte{
		"ak.pem": pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: leaf.RawSubjectPublicKeyInfo}),
		"info":   info, "sig": must(b64.Decode(s.Sig)),
		"root.pub": tpm2.Marshal(tpm2.TPM2BData{Buffer: must(b64.Decode(s.PubArea))}),
	} {
		require.NoError(e.t, os.WriteFile(judge.File(name), data, 0o600))
	}
	judge.Tool(
		"loadexternal -C n -G ecc -u ak.pem -c ak.ctx",
		"verifysignature -c ak.ctx -g sha256 -m info -s sig -f ecdsa",
		"loadexternal -C n -u root.pub -c root.ctx -n root.name",
		"readpublic -c root.ctx -f der -o root.der")
	assert.Contains(e.t, hex.EncodeToString(info), hex.EncodeToString(readFile(e.t, judge.File("root.name"))))
	assert.Equal(e.t, must(x509.MarshalPKIXPublicKey(id.AID.Key().Crypto())), readFile(e.t, judge.File("root.der")))
}

func TestEnrolmentRefusals(t *testing.T) {
	e := newEnrolment(t)
	request := e.request()
	certify := []string{"key", "ca", "certify", e.ca}
	e.operator.Fails("ek_untrusted", append(certify, request, "--makers", filepath.Join(e.ca, "ca.pem"), "--makers", e.chip.Makers[1])...)
	e.operator.Fails("usage", append(certify, request)...)
	e.operator.Fails("usage", append(certify, request, "--makers", request)...)
	e.operator.Fails("usage", "key", "ca", "init", t.TempDir(), "--crl-url", "ca.crl")
	reply := e.reply(request)
	for _, wrong := range []string{reply, e.file("cut.json", string(readFile(t, request)[:200])), e.file("empty.json", `{"version":1}`)} {
		e.operator.Fails("enrolment_invalid", append(certify, wrong, "--makers", e.chip.Makers[0])...)
	}
	e.machine.Fails("enrolment_invalid", "key", "attest", "install", request)
	e.machine.Fails("enrolment_invalid", "key", "attest", "show")

	e.operator.OK("init")
	assert.Contains(t, e.operator.Fails("usage", "key", "attest", "request"), "rotate --key tpm")

	// A TPM that no maker vouches for, with the certificate of one that is real.
	other := sidecarInTPM(t, "mallory", swtpm.New(t).Path)
	other.Fails("enrolment_invalid", "key", "attest", "install", reply)
	other.Fails("ek_untrusted", "key", "attest", "request")
	borrowed := other.OK("key", "attest", "request", "--ek-cert", e.file("ek.der", e.chip.Tool("nvread 0x01c00002")))
	other.Fails("enrolment_invalid", "key", "attest", "install", e.reply(e.file("borrowed.json", borrowed)))
	other.Fails("enrolment_invalid", "key", "attest", "show")
}
