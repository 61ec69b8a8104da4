package attest_test

import (
	"crypto/x509"
	"encoding/asn1"
	"encoding/hex"
	"math/big"
	"os"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/stretchr/testify/require"
	"golang.org/x/crypto/cryptobyte"

	"github.com/parley-agents/parley/internal/base/b64"
	"github.com/parley-agents/parley/internal/testenv/swtpm"
	"github.com/parley-agents/parley/internal/wire/attest"
	"github.com/parley-agents/parley/internal/wire/attest/attesttest"
	"github.com/parley-agents/parley/keys"
)

func TestStatementsOfTPM2Tools(t *testing.T) {
	const signs = "sensitivedataorigin|userwithauth|noda|sign"
	b, chip := newBench(t), swtpm.New(t)
	read := func(name string) []byte { return must(os.ReadFile(chip.File(name))) }
	create := func(name, alg, attributes string) any {
		chip.Tool("create -C srk.ctx -G "+alg+" -a "+attributes+" -u "+name+".pub -r "+name+".priv",
			"load -C srk.ctx -u "+name+".pub -r "+name+".priv -c "+name+".ctx", "readpublic -c "+name+".ctx -f der -o "+name+".der")
		return must(x509.ParsePKIXPublicKey(read(name + ".der")))
	}
	chip.Tool("createprimary -G ecc256 -a fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|restricted|decrypt -c srk.ctx")

	for alg, scheme := range map[int]string{-7: "ecc256:ecdsa-sha256:null", -257: "rsa2048:rsassa-sha256:null"} {
		leaf := b.root.Issue("ak", create("ak", scheme, "fixedtpm|fixedparent|restricted|"+signs), attesttest.ForAttestationKey)
		envelope := func() *attesttest.Envelope {
			return &attesttest.Envelope{Format: attest.TPM2, Challenge: b.binding.Challenge(), Statement: map[string]any{
				"ver": "2.0", "alg": alg, "x5c": []string{b64.Encode(leaf.Raw)}, "sig": b64.Encode(read("sig")),
				"certInfo": b64.Encode(read("info")), "pubArea": b64.Encode(read("key.pub")[2:]),
			}}
		}
		// `tpm2 certify` takes no qualifying data, so the command is sent as bytes.
		certify := func(attributes string) *attesttest.Envelope {
			b.binding.Key = must(keys.FromCrypto(create("key", "ecc256", attributes)))
			certifyByHand(t, chip, b.binding.Digest())
			return envelope()
		}
		b.expect(certify(signs), attest.KeyBindingFailed, "can be exported")
		b.expect(certify("fixedtpm|fixedparent|"+signs), attest.Verified, "")

		chip.Tool("certify -c key.ctx -C ak.ctx -g sha256 -o info -s sig -f plain")
		b.expect(envelope(), attest.ChallengeMismatch, "certInfo")
		chip.Tool("quote -c ak.ctx -l sha256:0 -g sha256 -m info -s sig -f plain -q " + hex.EncodeToString(b.binding.Digest()))
		b.expect(envelope(), attest.KeyBindingFailed, "quote")
	}
}

// certifyByHand leaves the files that `tpm2 certify -f plain` would.
func certifyByHand(t *testing.T, chip *swtpm.TPM, extraData []byte) {
	const (
		header   = "8002" + "0000004c" + "00000148" + "81000010" + "81000011"
		password = "40000009" + "0000" + "00" + "0000"
	)
	write := func(name string, data []byte) { require.NoError(t, os.WriteFile(chip.File(name), data, 0o600)) }
	write("command", must(hex.DecodeString(header+"00000012"+password+password+"0020"+hex.EncodeToString(extraData)+"0010")))
	chip.Tool("evictcontrol -c key.ctx 0x81000010", "evictcontrol -c ak.ctx 0x81000011", "send -o response command",
		"evictcontrol -c 0x81000010", "evictcontrol -c 0x81000011")

	response := cryptobyte.String(must(os.ReadFile(chip.File("response"))))
	var info, r, s cryptobyte.String
	var scheme uint16
	require.True(t, response.Skip(14) && response.ReadUint16LengthPrefixed(&info) &&
		response.ReadUint16(&scheme) && response.Skip(2) && response.ReadUint16LengthPrefixed(&r))
	if tpm2.TPMAlgID(scheme) == tpm2.TPMAlgECDSA {
		require.True(t, response.ReadUint16LengthPrefixed(&s))
		r = must(asn1.Marshal([]*big.Int{new(big.Int).SetBytes(r), new(big.Int).SetBytes(s)}))
	}
	write("info", info)
	write("sig", r)
}
