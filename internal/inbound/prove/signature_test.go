package prove

import (
	"crypto/sha256"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/config"
	"github.com/parley-agents/parley/internal/credential/sigkey"
	"github.com/parley-agents/parley/internal/keystore"
	"github.com/parley-agents/parley/internal/net/fetch"
	"github.com/parley-agents/parley/internal/policy"
	"github.com/parley-agents/parley/internal/state/home"
	"github.com/parley-agents/parley/internal/state/replay"
	"github.com/parley-agents/parley/internal/trust"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/keys"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

var ours = must(origin.Parse("https://bob.example"))

func newSignatures(t *testing.T) (*Signatures, *trust.Snapshot) {
	own, seen := new(keystore.Current), must(replay.Open(t.TempDir(), time.Now))
	t.Cleanup(func() { seen.Close() })
	own.Store(keystore.NewKeys(must(keystore.In(home.Dir(t.TempDir())).GenerateIdentity("bob", keystore.KeySpec{})), time.Now))
	return NewSignatures(SignatureOptions{
		Keys: own, Origin: ours, Signers: sigkey.NewResolver(fetch.Network{}, nil, time.Now), Seen: seen, SpoolDir: t.TempDir(), Now: time.Now,
	}), must(trust.Build(must(config.Load("", config.Flags{})), nil, identity.AID{}))
}

// signedPost returns a request that a new key has signed for an authority.
func signedPost(authority string, created time.Time, components ...string) *Request {
	key, body := must(keys.Generate(keys.Ed25519)), "{}"
	header := http.Header{
		"Content-Digest": {httpsig.ContentDigest(sha256.Sum256([]byte(body)))},
		"Signature-Key":  {httpsig.JKTJWTField("sig", must(httpsig.IssueJKTJWT(key, key.Public(), time.Now(), time.Hour)))},
	}
	params := httpsig.Params{Label: "sig", Created: created, Components: append(components, "@method", "@authority", "@path", "signature-key")}
	if err := httpsig.Sign(&httpsig.Request{Method: http.MethodPost, Scheme: "https", Authority: authority, Target: "/a", Header: header}, key, params); err != nil {
		panic(err)
	}
	return &Request{Method: http.MethodPost, Target: "/a", Host: authority, Header: header, Body: strings.NewReader(body), Length: int64(len(body))}
}

func TestASignatureMustBeRecentForUsAndOverTheBody(t *testing.T) {
	x, s := newSignatures(t)
	forAnother := signedPost(ours.Authority, time.Now(), "content-digest")
	forAnother.Header.Set(field.Receiver, must(identity.NewAID(must(keys.Generate(keys.Ed25519)).Public())).String())
	for want, req := range map[fault.Code]*Request{
		fault.SignatureInvalid: signedPost("carol.example", time.Now(), "content-digest"),
		fault.SignatureExpired: signedPost(ours.Authority, time.Now().Add(-time.Hour), "content-digest"),
		fault.InvalidInput:     signedPost(ours.Authority, time.Now()),
		fault.ReceiverMismatch: forAnother,
	} {
		_, err := x.Verify(s, req)
		assert.ErrorIs(t, err, want)
	}
}

func TestASignatureIsSpentOnlyByTheBodyThatItSigned(t *testing.T) {
	x, s := newSignatures(t)
	req := signedPost(ours.Authority, time.Now(), "content-digest")
	sig, err := x.Verify(s, req)
	require.NoError(t, err)
	read := func(text string) error {
		req.Body = strings.NewReader(text)
		body, err := x.ReadBody(s, req, &policy.Identity{}, sig)
		body.Close()
		return err
	}
	assert.ErrorIs(t, read("[]"), fault.DigestMismatch)
	assert.NoError(t, read("{}"))
	assert.ErrorIs(t, read("{}"), fault.ReplayDetected)
}
