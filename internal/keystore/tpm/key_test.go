//go:build !windows

package tpm

import (
	"bytes"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"math/big"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/p256"
	"github.com/parley-agents/parley/internal/testenv/swtpm"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A bench is a key in a TPM of its own, behind a bus.
type bench struct {
	*swtpm.TPM
	bus *swtpm.Bus
	key *Key
	t   *testing.T
}

func newBench(t *testing.T) *bench { return benchOn(t, swtpm.New(t)) }

func benchOn(t *testing.T, chip *swtpm.TPM) *bench {
	bus := chip.Bus()
	return &bench{chip, bus, must(At(bus.Path).NewKey()), t}
}

// reopened returns the key as a new process would have it.
func (b *bench) reopened() *Key { return must(b.key.device.Key(b.key.blob)) }

func (b *bench) put(name string, data []byte) {
	require.NoError(b.t, os.WriteFile(b.File(name), data, 0o600))
}

func requireSigns(t *testing.T, key *Key) {
	t.Helper()
	signature, err := key.Sign([]byte("owls"))
	require.NoError(t, err)
	require.True(t, key.Public().Verify([]byte("owls"), signature))
}

func TestThousandsOfSignatures(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	t.Parallel()
	b := newBench(t)
	var high, short atomic.Int64
	half := new(big.Int).Rsh(elliptic.P256().Params().N, 1)
	b.bus.Steer(func(code tpm2.TPMCC, _ []byte, forward func() []byte) []byte {
		response := forward()
		if code == tpm2.TPMCCSign {
			raw := must(must(tpm2.Unmarshal[tpm2.TPMTSignature](response[14:])).Signature.ECDSA())
			if new(big.Int).SetBytes(raw.SignatureS.Buffer).Cmp(half) > 0 {
				high.Add(1)
			}
		}
		return response
	})
	var signers sync.WaitGroup
	for n := range 8 {
		signers.Go(func() {
			for i := range 375 {
				message := fmt.Append(nil, n, i)
				signature, err := b.key.Sign(message)
				if !assert.NoError(t, err) {
					return
				}
				assert.True(t, p256.IsLowS(signature) && b.key.Public().Verify(message, signature))
				if signature[0] == 0 || signature[32] == 0 {
					short.Add(1)
				}
			}
		})
	}
	signers.Wait()
	assert.Greater(t, high.Load(), int64(1000), "high s from the TPM")
	assert.Positive(t, short.Load(), "halves with a leading zero")
	assert.Empty(t, b.Loaded())
}

func TestKeysWithLeadingZeros(t *testing.T) {
	t.Parallel()
	device := At(swtpm.New(t).Path)
	for made, found := 0, 0; found < 4; made++ {
		require.Less(t, made, 5000)
		key := must(device.NewKey())
		public, _, _ := parseKey(key.blob.Public)
		point := must(public.Unique.ECC())
		if point.X.Buffer[0] != 0 && point.Y.Buffer[0] != 0 {
			continue
		}
		found++
		requireSigns(t, key)
		// Other TPMs leave the zeros out.
		point.X.Buffer, point.Y.Buffer = bytes.TrimLeft(point.X.Buffer, "\x00"), bytes.TrimLeft(point.Y.Buffer, "\x00")
		trimmed := tpm2.Marshal(public)
		require.Less(t, len(trimmed), len(key.blob.Public))
		assert.Equal(t, key.Public(), must(device.Key(Blob{Public: trimmed})).Public())
	}
}

// Each session has a new ECDH point and secret, which may begin with zeros too.
func TestSealedSecretNeverCrossesTheBus(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	secret := []byte(rand.Text())
	b.bus.Steer(func(code tpm2.TPMCC, command []byte, forward func() []byte) []byte {
		response := forward()
		assert.False(t, bytes.Contains(command, secret) || bytes.Contains(response, secret))
		if code == tpm2.TPMCCStartAuthSession {
			assert.EqualValues(t, 0x80, command[10], "the session is salted to a key")
		}
		return response
	})
	sealed := must(b.key.device.Seal(secret))
	assert.False(t, bytes.Contains(sealed.Private, secret))
	for range 500 {
		require.Equal(t, secret, must(b.key.device.Unseal(sealed)))
	}
	assert.Empty(t, b.Loaded())
}

func TestSignatureDerivesNoStorageKey(t *testing.T) {
	b := newBench(t)
	requireSigns(t, b.key)
	b.bus.Steer(func(code tpm2.TPMCC, _ []byte, forward func() []byte) []byte {
		assert.NotEqual(t, tpm2.TPMCCCreatePrimary, code)
		return forward()
	})
	requireSigns(t, b.key)
	require.NoError(t, b.key.Check())
	assert.EqualValues(t, 2, b.bus.Signatures.Load())
}

func sized(data []byte) []byte { return tpm2.Marshal(tpm2.TPM2BData{Buffer: data}) }

func TestToolsAgreeOnTheKey(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.put("mark", ownerMark[:])
	unique := make([]byte, 260)
	unique[0], unique[130] = 32, 32 // two TPM2B_ECC_PARAMETERs, as they are in memory
	b.put("unique", unique)
	b.put("key.pub", sized(b.key.blob.Public))
	b.put("key.priv", sized(b.key.blob.Private))
	b.put("message", []byte("owls"))
	b.put("signature", must(p256.ToDER(must(b.key.Sign([]byte("owls"))))))

	described := b.Tool(
		"createprimary -C o -G ecc256:null:aes128cfb -L mark -u unique -c srk.ctx "+
			"-a fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|restricted|decrypt",
		"load -C srk.ctx -u key.pub -r key.priv -c key.ctx",
		"verifysignature -c key.ctx -g sha256 -m message -s signature -f ecdsa",
		"readpublic -c key.ctx")
	assert.Contains(t, described, "value: fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|sign\n")
	assert.Contains(t, described, "NIST p256")
}

func FuzzParseKey(f *testing.F) {
	template := rootTemplate
	curve := elliptic.P256().Params()
	template.Unique = tpm2.NewTPMUPublicID(tpm2.TPMAlgECC, &tpm2.TPMSECCPoint{
		X: tpm2.TPM2BECCParameter{Buffer: curve.Gx.Bytes()}, Y: tpm2.TPM2BECCParameter{Buffer: curve.Gy.Bytes()},
	})
	f.Add(tpm2.Marshal(template))
	f.Add(tpm2.Marshal(tpm2.RSAEKTemplate))
	f.Fuzz(func(t *testing.T, area []byte) {
		if public, key, err := parseKey(area); err == nil {
			require.Equal(t, area, tpm2.Marshal(public))
			require.NotEmpty(t, key.JWK())
		}
	})
}
