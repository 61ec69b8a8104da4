//go:build !windows

package tpm

import (
	"bytes"
	"net"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/google/go-tpm/tpm2"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/testenv/swtpm"
)

func errOf[T any](_ T, err error) error { return err }

func (b *bench) refuse(refused tpm2.TPMCC, times int64, response []byte) *atomic.Int64 {
	var seen atomic.Int64
	b.bus.Steer(func(code tpm2.TPMCC, _ []byte, forward func() []byte) []byte {
		if code == refused && seen.Add(1) <= times {
			return response
		}
		return forward()
	})
	return &seen
}

func TestClearedOrOtherTPM(t *testing.T) {
	for name, change := range map[string]func(*swtpm.TPM){
		"cleared": func(chip *swtpm.TPM) { chip.Tool("clear -c p") },
		"other":   (*swtpm.TPM).Replace,
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			sealed := must(b.key.device.Seal([]byte("secret")))
			requireSigns(t, b.key)
			change(b.TPM)
			require.ErrorIs(t, errOf(b.key.Sign(nil)), fault.TPMChanged)
			require.ErrorIs(t, b.key.Check(), fault.TPMChanged)
			require.ErrorIs(t, errOf(b.key.device.Unseal(sealed)), fault.TPMChanged)

			// It is the TPM that refuses, and not only our comparison of names.
			sealed.Parent = must(b.key.device.NewKey()).blob.Parent
			require.ErrorIs(t, errOf(b.key.device.Unseal(sealed)), tpm2.TPMRCIntegrity)
			assert.Empty(t, b.Loaded())
		})
	}
}

func TestMissingTPM(t *testing.T) {
	b := newBench(t)
	b.put("file", nil)
	b.Kill()
	for _, path := range []string{b.Path, b.File("absent"), b.File("file"), b.File("state"), b.File("file/below")} {
		require.ErrorIs(t, errOf(At(path).NewKey()), fault.TPMMissing, path)
	}
	b.Start()
	requireSigns(t, b.key)
}

func TestDeviceErrorsHaveTheirCodes(t *testing.T) {
	for errno, code := range map[error]fault.Code{
		syscall.EACCES: fault.TPMDenied, syscall.EPERM: fault.TPMDenied, syscall.EBUSY: fault.TPMBusy,
		syscall.ENODEV: fault.TPMMissing, syscall.EIO: fault.TPMFailed,
	} {
		assert.Equal(t, code, fault.CodeOf(new(Device).explain(errno)), errno)
	}
}

func TestOwnerPassword(t *testing.T) {
	b := newBench(t)
	b.Tool("changeauth -c owner secret")
	for range 5 {
		require.ErrorIs(t, b.reopened().Check(), fault.TPMOwnerPassword)
	}
	assert.Contains(t, b.Tool("getcap properties-variable"), "TPM2_PT_LOCKOUT_COUNTER: 0x0\n")
	b.Tool("changeauth -c owner -p secret")
	requireSigns(t, b.reopened())
}

func TestPowerCutsCauseNoLockout(t *testing.T) {
	b := newBench(t)
	sealed := must(b.key.device.Seal([]byte("secret")))
	for range 6 {
		requireSigns(t, b.key)
		require.NoError(t, errOf(b.key.device.Unseal(sealed)))
		b.Kill()
		b.Start()
	}
	assert.Contains(t, b.Tool("getcap properties-variable"), "TPM2_PT_LOCKOUT_COUNTER: 0x0\n")
}

func TestLockout(t *testing.T) {
	b := newBench(t)
	sealed := must(b.key.device.Seal([]byte("secret")))
	b.Tool("dictionarylockout --setup-parameters --max-tries 1", "createprimary -G ecc -p right -c other.ctx")
	require.Error(t, errOf(b.TryTool("create -C other.ctx -P wrong")))
	require.Regexp(t, `inLockout: +1`, b.Tool("getcap properties-variable"))
	requireSigns(t, b.reopened())
	require.NoError(t, errOf(b.key.device.Unseal(sealed)))

	seen := b.refuse(tpm2.TPMCCSign, 100, swtpm.Refusal(tpm2.TPMRCLockout))
	require.ErrorIs(t, errOf(b.key.Sign(nil)), fault.TPMLockedOut)
	assert.EqualValues(t, 1, seen.Load())
}

func TestRetriesAreBounded(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	b.refuse(tpm2.TPMCCSign, 3, swtpm.Refusal(tpm2.TPMRCRetry))
	requireSigns(t, b.key)
	b.refuse(tpm2.TPMCCSign, 1, nil)
	requireSigns(t, b.key)

	seen := b.refuse(tpm2.TPMCCSign, 100, swtpm.Refusal(tpm2.TPMRCRetry))
	require.ErrorIs(t, errOf(b.key.Sign(nil)), fault.TPMBusy)
	assert.EqualValues(t, maxAttempts, seen.Load())
	assert.Empty(t, b.Loaded())
}

func TestFaultySignatureIsWithheld(t *testing.T) {
	b := newBench(t)
	b.bus.Steer(func(code tpm2.TPMCC, _ []byte, forward func() []byte) []byte {
		response := forward()
		if code == tpm2.TPMCCSign {
			response[30] ^= 1
		}
		return response
	})
	signature, err := b.key.Sign(nil)
	require.ErrorIs(t, err, fault.TPMFailed)
	assert.Nil(t, signature)
}

func TestDamagedBlob(t *testing.T) {
	b := newBench(t)
	b.key.blob.Private[10] ^= 1
	require.ErrorIs(t, b.key.Check(), fault.StateDamaged)
}

func TestHeldSocketFillsABoundedQueue(t *testing.T) {
	t.Parallel()
	chip := swtpm.New(t)
	key := must(At(chip.Path).NewKey())
	holder := must(net.Dial("unix", chip.Path))
	defer holder.Close()

	results := make(chan error)
	for range maxQueue {
		go func() { results <- key.Check() }()
	}
	require.Eventually(t, func() bool { return len(key.device.queue) == maxQueue }, 10*time.Second, time.Millisecond)
	require.ErrorContains(t, key.Check(), "tpm_busy: 32 requests")
	holder.Close()
	for range maxQueue {
		require.NoError(t, <-results)
	}

	holder = must(net.Dial("unix", chip.Path))
	require.ErrorIs(t, errOf(run(key.device, 50*time.Millisecond, key.load)), fault.TPMBusy)
	holder.Close()
	requireSigns(t, key)
}

func TestWhatIsNotOursStays(t *testing.T) {
	t.Parallel()
	b := newBench(t)
	sealed := must(b.key.device.Seal([]byte("secret")))
	persistent := b.Tool("createprimary -G ecc -c other.ctx", "evictcontrol -c other.ctx 0x81000001", "readpublic -c 0x81000001")

	require.NoError(t, errOf(b.TryTool("createprimary -G ecc")))
	requireSigns(t, b.reopened())
	require.NoError(t, errOf(b.key.device.Unseal(sealed)))
	for range 2 {
		require.NoError(t, errOf(b.TryTool("createprimary -G ecc")))
	}
	require.ErrorIs(t, b.key.Check(), fault.TPMBusy)
	assert.Len(t, b.Loaded(), 3)
	b.Tool("flushcontext -t")
	assert.Equal(t, persistent, b.Tool("readpublic -c 0x81000001"))
}

// Each operation is cut off after each of its commands, as by the death of the
// process, beside a session of another program's.
func TestLeftoversAreSwept(t *testing.T) {
	t.Parallel()
	b := benchOn(t, swtpm.New(t))
	device := b.key.device
	sealed, ak := must(device.Seal([]byte("secret"))), must(device.NewAttestationKey())
	reply := must(must(ak.Request(eccEKCertificate(b))).Answer(nil))
	foreign := must(run(device, time.Minute, func(c *conn) (tpm2.Session, error) {
		session, _, err := tpm2.HMACSession(c, tpm2.TPMAlgSHA256, 16)
		return session, err
	}))
	loaded := func() []tpm2.TPMHandle {
		return must(run(device, time.Minute, func(c *conn) ([]tpm2.TPMHandle, error) {
			return slices.Concat(must(c.loaded(firstObject)), must(c.loaded(firstSession))), nil
		}))
	}
	for name, operation := range map[string]func() error{
		"sign":     func() error { return errOf(b.reopened().Sign(nil)) },
		"seal":     func() error { return errOf(device.Seal([]byte("secret"))) },
		"unseal":   func() error { return errOf(device.Unseal(sealed)) },
		"certify":  func() error { return errOf(b.reopened().Certify(ak, nil)) },
		"activate": func() error { return errOf(ak.activate(tpm2.ECCEKTemplate, reply.Credential, reply.Seed)) },
	} {
		for last, cut := int64(1), true; cut; last++ {
			var sent atomic.Int64
			b.bus.Steer(func(_ tpm2.TPMCC, _ []byte, forward func() []byte) []byte {
				if response := forward(); sent.Add(1) != last {
					return response
				}
				return nil
			})
			require.NoError(t, operation(), "%s, cut after command %d", name, last)
			cut = sent.Load() >= last
			b.bus.Steer(nil)
			require.Equal(t, []tpm2.TPMHandle{foreign.Handle()}, loaded(), "%s, cut after command %d", name, last)
		}
	}
	assert.Len(t, b.Loaded(), 1)
}

// Whoever sits on the bus must not get the session salted to a key of theirs.
func TestStorageKeyIsKnownByItsPublicArea(t *testing.T) {
	b := newBench(t)
	sealed := must(b.key.device.Seal([]byte("secret")))
	b.bus.Steer(func(code tpm2.TPMCC, _ []byte, forward func() []byte) []byte {
		assert.NotEqual(t, tpm2.TPMCCStartAuthSession, code)
		return bytes.Replace(forward(), ownerMark[:], make([]byte, len(ownerMark)), 1)
	})
	require.ErrorIs(t, errOf(b.key.device.Unseal(sealed)), fault.TPMChanged)
}
