package httpsig

import (
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/base/p256"
	"github.com/parley-agents/parley/internal/wire/sfv"
	"github.com/parley-agents/parley/keys"
)

var epoch = time.Unix(1_800_000_000, 0)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newKey(alg keys.Algorithm) *keys.PrivateKey { return must(keys.Generate(alg)) }

func get(target string) *Request {
	return &Request{"GET", "https", "example.com", target, http.Header{}}
}

func withInput(r *Request, input string) *Signature {
	r.Header.Set("Signature-Input", "sig="+input)
	r.Header.Set("Signature", "sig=:AAAA:")
	return must(Parse(r.Header))[0]
}

func verify(r *Request, key keys.Signer) ([32]byte, error) {
	signatures, err := Parse(r.Header)
	if err != nil {
		return [32]byte{}, err
	}
	return signatures[0].Verify(r, key.Public().Verifier())
}

func TestComponentValues(t *testing.T) {
	header := http.Header{
		"X-List": {" a,  b ", "\tc"}, "X-Empty": {""}, "X-Dict": {`a=1,  b=2;x=1;y=2`, `c=(a   b), d`},
	}
	for _, c := range []struct{ scheme, authority, target, component, want string }{
		{"https", "Example.com:443", "/a%20b?q=x+y%25", `"@target-uri"`, "https://example.com/a%20b?q=x+y%25"},
		{"HTTP", "Example.com:80", "", `"@target-uri"`, "http://example.com/"},
		{"http", "example.com:443", "/", `"@authority"`, "example.com:443"},
		{"https", "[::1]:443", "/", `"@authority"`, "[::1]"},
		{"https", "h:8443", "/", `"@authority"`, "h:8443"},
		{"HTTPS", "h", "/", `"@scheme"`, "https"},
		{"https", "H:443", "/", `"host"`, "H:443"},
		{"https", "h", "/a|b%2F/../c?d", `"@path"`, "/a|b%2F/../c"},
		{"https", "h", "?d", `"@path"`, "/"},
		{"https", "h", "/p?", `"@request-target"`, "/p?"},
		{"https", "h", "/p", `"@query"`, "?"},
		{"https", "h", "/p?a=1?b", `"@query"`, "?a=1?b"},
		{"https", "h", "/p?bar=with+plus%0a~*", `"@query-param";name="bar"`, "with%20plus%0A%7E*"},
		{"https", "h", "/p?fa%C3%A7ade%22%3A+=x", `"@query-param";name="fa%C3%A7ade%22%3A%20"`, "x"},
		{"https", "h", "/p?qux=", `"@query-param";name="qux"`, ""},
		{"https", "h", "/", `"x-list"`, "a,  b, c"},
		{"https", "h", "/", `"x-list";bs`, ":YSwgIGI=:, :Yw==:"},
		{"https", "h", "/", `"x-empty"`, ""},
		{"https", "h", "/", `"x-dict";key="b"`, "2;x=1;y=2"},
		{"https", "h", "/", `"x-dict";key="c"`, "(a b)"},
		{"https", "h", "/", `"x-dict";key="d"`, "?1"},
	} {
		r := &Request{"GET", c.scheme, c.authority, c.target, header}
		base, err := withInput(r, "("+c.component+")").Base(r)
		require.NoError(t, err, c)
		assert.Equal(t, fmt.Sprintf("%s: %s\n\"@signature-params\": (%[1]s)", c.component, c.want), string(base))
	}
}

func TestBaseRefuses(t *testing.T) {
	var picks string
	for i := range maxPicks + 1 {
		picks += fmt.Sprintf(`"x";key="k%d" `, i)
	}
	for components, want := range map[string]struct {
		code   fault.Code
		reason string
	}{
		`"x";sf`:                  {fault.InvalidInput, ";sf"},
		`"x";tr`:                  {fault.InvalidInput, ";tr"},
		`"@method";req`:           {fault.InvalidInput, ";req"},
		`"x";key="a";bs`:          {fault.InvalidInput, ";bs"},
		`"x";key=a`:               {fault.InvalidInput, ";key"},
		`"x";name="a"`:            {fault.InvalidInput, ";name"},
		`"@query-param"`:          {fault.InvalidInput, "@query-param"},
		`"@signature-params"`:     {fault.InvalidInput, "@signature-params"},
		`"X"`:                     {fault.InvalidInput, "lower case"},
		`""`:                      {fault.InvalidInput, "lower case"},
		`"x" "@path" "x"`:         {fault.InvalidInput, "twice"},
		picks:                     {fault.InvalidInput, "more than 8"},
		`"absent"`:                {fault.SignatureInvalid, "absent"},
		`"x";key="z"`:             {fault.SignatureInvalid, "no member"},
		`"break"`:                 {fault.SignatureInvalid, "control"},
		`"accent"`:                {fault.SignatureInvalid, "ASCII"},
		`"huge"`:                  {fault.SignatureInvalid, "bytes"},
		`"@query-param";name="a"`: {fault.SignatureInvalid, "2 times"},
		`"@query-param";name="z"`: {fault.SignatureInvalid, "0 times"},
	} {
		r := get("/?a=1&%61=2")
		r.Header = http.Header{"X": {"a=1"}, "Break": {"a\n\"@path\": /"}, "Accent": {"é"}, "Huge": {strings.Repeat("a", maxBaseSize)}}
		_, err := withInput(r, "("+components+")").Base(r)
		require.ErrorIs(t, err, want.code, components)
		require.ErrorContains(t, err, want.reason)
	}
	for _, r := range []*Request{{"GET", "https", "h/a", "/b", http.Header{}}, {"GET", "https", "h", ".evil/b", http.Header{}}} {
		_, err := withInput(r, `("@target-uri")`).Base(r)
		require.ErrorIs(t, err, fault.SignatureInvalid)
	}
}

func TestParseKeepsWhatWasSent(t *testing.T) {
	const params = `("@path" "x";key="a" "x";bs "y";key="a");keyid="a,\"b";new=%"\";later;created=5;tag="t";nonce="n=";alg="ed25519";expires=9`
	signatures, err := Parse(http.Header{
		"Signature-Input": {`cdn=("y";sf)`, "mine=" + params},
		"Signature":       {"mine=:AQ==:", "cdn=:Ag==:"},
	})
	require.NoError(t, err)
	require.Len(t, signatures, 2)
	s := signatures[1]
	assert.Equal(t, []string{"mine", `a,"b`, "t", "n=", "ed25519", params, "\x01"}, []string{s.Label, s.KeyID, s.Tag, s.Nonce, s.Alg, s.params, string(s.value)})
	assert.Equal(t, []int64{5, 9}, []int64{s.Created.Unix(), s.Expires.Unix()})
	assert.Equal(t, []string{"x", "y"}, s.Fields())
	assert.True(t, s.Covers("x"))
	assert.False(t, s.Covers("y"), "one member is not the field")
}

func TestParseRefuses(t *testing.T) {
	for _, c := range [][3]string{
		{"", "", "absent"},
		{"a=()", "", "absent"},
		{"a=()", "b=:AA==:", "no byte sequence"},
		{"a=()", `a="AA=="`, "no byte sequence"},
		{"a=()", "a=:A:", "not a structured"},
		{"a=(), a=()", "a=:AA==:", "repeats"},
		{`a=();x=%"\", a=();y="z"`, "a=:AA==:", "repeats"},
		{"a=()", "a=:AA==:, a=:AQ==:", "repeats"},
		{"a,b,c,d,e,f,g,h,i", "a=:AA==:", "more than 8"},
		{"a=1", "a=:AA==:", "list"},
		{"a=(b)", "a=:AA==:", "not a string"},
		{"a=(" + strings.Repeat(`"x" `, maxComponents+1) + ")", "a=:AA==:", "up to 64"},
		{"a=()" + strings.Repeat(";x", maxParts+1), "a=:AA==:", "parts"},
		{`a=();x="` + strings.Repeat("x", sfv.MaxSize) + `"`, "a=:AA==:", "longer"},
		{`a=();created="1"`, "a=:AA==:", "created"},
		{`a=();expires=-62135596800`, "a=:AA==:", "expires"},
		{`a=();nonce=1`, "a=:AA==:", "nonce"},
	} {
		_, err := Parse(http.Header{"Signature-Input": {c[0]}, "Signature": {c[1]}})
		require.ErrorIs(t, err, fault.SignatureInvalid, c[2])
		require.ErrorContains(t, err, c[2])
	}
}

func TestRequire(t *testing.T) {
	all := []string{"@method", "@scheme", "@authority", "@path", "@query", "@request-target", "@target-uri", "date"}
	for covered, want := range map[string][]string{
		`"date"`:                  {"date"},
		`"@path"`:                 {"@path"},
		`"@query"`:                {"@query"},
		`"@query-param";name="a"`: nil,
		`"@request-target"`:       {"@path", "@query", "@request-target"},
		`"@target-uri"`:           {"@scheme", "@authority", "@path", "@query", "@request-target", "@target-uri"},
	} {
		s := withInput(get("/"), "("+covered+")")
		for _, name := range all {
			assert.Equal(t, slices.Contains(want, name), s.Require(name) == nil, "%s for %s", covered, name)
		}
		assert.Equal(t, `error=invalid_input, required_input=("@method" "date")`, ErrorField(s.Require("@method", "date")))
	}
}

func TestCheckTime(t *testing.T) {
	at := func(seconds int) time.Time { return epoch.Add(time.Duration(seconds) * time.Second) }
	for _, c := range []struct {
		created, expires time.Time
		want             fault.Code
	}{
		{created: at(10)},
		{created: at(60)},
		{created: at(-60)},
		{created: at(-5), expires: at(0)},
		{created: at(61), want: fault.ClockSkew},
		{created: time.Unix(maxInteger, 0), want: fault.ClockSkew},
		{created: at(-61), expires: at(600), want: fault.SignatureExpired},
		{created: at(-5), expires: at(-1), want: fault.SignatureExpired},
		{expires: at(5), want: fault.SignatureInvalid},
	} {
		s := Signature{Created: c.created, Expires: c.expires}
		assert.Equal(t, c.want, fault.CodeOf(s.CheckTime(epoch, time.Minute)), c)
	}
}

func TestSignedRequestVerifiesUntilChanged(t *testing.T) {
	signers := []keys.Signer{newKey(keys.Ed25519), newKey(keys.ES256)}
	text := rapid.StringMatching(`[ -~]{0,20}`)
	rapid.Check(t, func(t *rapid.T) {
		key := rapid.SampledFrom(signers).Draw(t, "key")
		r := get(rapid.StringMatching(`/[!-~]{0,20}`).Draw(t, "target"))
		r.Header.Set("X", text.Draw(t, "field"))
		r.Header.Set("Dict", "a=1, b=2")
		p := Params{
			Label:      rapid.StringMatching(`[a-z*][a-z0-9_.*-]{0,5}`).Draw(t, "label"),
			Components: []string{"@method", "@authority", "@path", "@query", "x", `dict;key="a"`},
			Created:    epoch, Expires: epoch.Add(time.Minute),
			Nonce: text.Draw(t, "nonce"), KeyID: text.Draw(t, "keyid"), Tag: text.Draw(t, "tag"),
		}
		require.NoError(t, Sign(r, key, p))
		s := must(Parse(r.Header))[0]
		assert.Equal(t, []any{p.Label, p.Created, p.Expires, p.Nonce, p.KeyID, p.Tag}, []any{s.Label, s.Created, s.Expires, s.Nonce, s.KeyID, s.Tag})
		assert.Equal(t, sha256.Sum256(must(s.Base(r))), must(verify(r, key)))
		rapid.SampledFrom([]func(){
			func() { r.Method = "PUT" },
			func() { r.Authority += ":444" },
			func() { r.Target += "a" },
			func() { r.Header.Add("X", "") },
			func() { r.Header.Set("Dict", "a=2, b=2") },
			func() { r.Header["Signature-Input"][0] += ";more" },
			func() { key = newKey(key.Public().Algorithm()) },
		}).Draw(t, "change")()
		_, err := verify(r, key)
		require.ErrorIs(t, err, fault.SignatureInvalid)
	})
}

func TestSignRefuses(t *testing.T) {
	key := newKey(keys.Ed25519)
	for _, p := range []Params{
		{Label: "Sig"}, {Nonce: "a\r\nb"}, {Tag: "é"}, {Created: time.Unix(-1, 0)}, {Alg: "hmac-sha256"},
		{Components: []string{"absent"}}, {Components: []string{`a" "b`}}, {Components: []string{"x;"}},
		{Components: make([]string, maxComponents+1)},
	} {
		r := get("/")
		assert.NotEmpty(t, ErrorField(Sign(r, key, p)), p)
		assert.Empty(t, r.Header)
	}
	require.ErrorIs(t, Sign(&Request{}, key, Params{}), fault.InvalidInput)
}

func TestAlgMustFitTheKey(t *testing.T) {
	key := newKey(keys.Ed25519)
	for alg, want := range map[string]fault.Code{
		"ed25519": "", "Ed25519": "", "EdDSA": "",
		"hmac-sha256": fault.UnsupportedAlgorithm, "ecdsa-p256-sha256": fault.UnsupportedAlgorithm, "none": fault.UnsupportedAlgorithm,
	} {
		r := get("/")
		s := withInput(r, `();alg="`+alg+`"`)
		s.value = must(key.Sign(must(s.Base(r))))
		_, err := s.Verify(r, key.Public().Verifier())
		assert.Equal(t, want, fault.CodeOf(err), alg)
	}
}

func TestEverySpellingHasOneDigest(t *testing.T) {
	key, r := newKey(keys.ES256), get("/")
	for range 20 {
		require.NoError(t, Sign(r, key, Params{Components: []string{"@path"}, Created: epoch}))
		want, value := must(verify(r, key)), must(Parse(r.Header))[0].value
		highS := slices.Clone(value)
		new(big.Int).Sub(elliptic.P256().Params().N, new(big.Int).SetBytes(value[32:])).FillBytes(highS[32:])
		r.Header.Set("Signature-Input", `other=( "@path" ); created=1800000000`)
		for _, value := range [][]byte{value, highS, must(p256.ToDER(value))} {
			for _, encoding := range []*base64.Encoding{base64.StdEncoding, base64.RawStdEncoding, base64.RawURLEncoding} {
				r.Header.Set("Signature", "other=:"+encoding.EncodeToString(value)+":")
				assert.Equal(t, want, must(verify(r, key)))
			}
		}
	}
}

func TestQueryWithoutItsQuestionMark(t *testing.T) {
	key, r := newKey(keys.Ed25519), get("/p?a=1")
	s := withInput(r, `("@query")`)
	base := []byte("\"@query\": a=1\n\"@signature-params\": (\"@query\")")
	s.value = must(key.Sign(base))
	assert.Equal(t, sha256.Sum256(base), must(s.Verify(r, key.Public().Verifier())))

	require.NoError(t, Sign(r, key, Params{Components: []string{"@query"}}))
	r.Target = "/p??a=1"
	_, err := verify(r, key)
	require.ErrorIs(t, err, fault.SignatureInvalid, "the leniency must not let the query change")
}

func TestDigest(t *testing.T) {
	sum512 := sha512.Sum512([]byte("body"))
	good256, good512 := ContentDigest(sha256.Sum256([]byte("body"))), string(appendByteSequence([]byte("sha-512="), sum512[:]))
	empty256 := ContentDigest(sha256.Sum256(nil))
	assert.Equal(t, "sha-256=:47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU=:", empty256)
	for _, c := range []struct {
		field, body string
		ok          bool
	}{
		{good256, "body", true},
		{good512, "body", true},
		{"md5=:AA==:, " + good512 + ", " + good256, "body", true},
		{empty256, "", true},
		{good256, "bodY", false},
		{good256, "", false},
		{good512 + ", " + empty256, "body", false},
		{empty256 + ", " + good256, "body", false},
		{good512 + ", sha-256=:AA==:", "body", false},
		{"sha-256=(1)", "", false},
		{"md5=:AA==:", "", false},
		{"", "", false},
	} {
		v, err := NewDigestVerifier(http.Header{"Content-Digest": {c.field}})
		if err == nil {
			must(io.WriteString(v, c.body[:len(c.body)/2]))
			must(io.WriteString(v, c.body[len(c.body)/2:]))
			err = v.Verify()
		}
		assert.Equal(t, c.ok, err == nil, c)
		assert.Equal(t, !c.ok, errors.Is(err, fault.DigestMismatch), c)
	}
	require.ErrorIs(t, new(DigestVerifier).Verify(), fault.DigestMismatch)
}

func TestErrorField(t *testing.T) {
	assert.Empty(t, ErrorField(nil))
	assert.Empty(t, ErrorField(io.EOF))
	assert.Empty(t, ErrorField(fault.PeerUnknown.Errorf("x")))
	assert.Equal(t, "error=clock_skew", ErrorField(fmt.Errorf("wrapped: %w", fault.ClockSkew.Errorf("x"))))
	assert.Equal(t, "error=invalid_signature", ErrorField(fault.DigestMismatch.Errorf("x")))
	for code := range errorTokens {
		assert.Equal(t, http.StatusUnauthorized, code.Status())
	}
}

func FuzzSignatureFields(f *testing.F) {
	f.Add(`sig=("@target-uri" "@query" "signature-key");created=1;x=%"a";y=@1;z=1.5`, "sig=:AA-_:", `sig=jkt-jwt;jwt="a"`, "/?a")
	f.Add(`a=("signature-key";key="a" "@query-param";name="a" "signature";bs), b=()`, "a=:AA==:, b=::", `a=(1 2);b, b`, "/?a=%41")
	key := newKey(keys.ES256).Public().Verifier()
	f.Fuzz(func(t *testing.T, input, value, member, target string) {
		r := get(target)
		r.Header = http.Header{"Signature-Input": {input}, "Signature": {value}, "Signature-Key": {member}, "Content-Digest": {value}}
		if _, _, err := Select(r.Header); err != nil {
			require.NotEmpty(t, ErrorField(err))
		}
		if _, err := NewDigestVerifier(r.Header); err != nil {
			require.ErrorIs(t, err, fault.DigestMismatch)
		}
		signatures, _ := Parse(r.Header)
		for _, s := range signatures {
			_, err := s.Verify(r, key)
			require.NotEmpty(t, ErrorField(err))
			if base, err := s.Base(r); err == nil {
				require.Equal(t, len(s.components), strings.Count(string(base), "\n"))
			}
		}
	})
}
