package resolve_test

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/credential/resolve"
	"github.com/parley-agents/parley/keys"
	"github.com/parley-agents/parley/manifest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var alice = must(identity.ParseAIP("aip:web:example.com/agents/alice"))

func newDocument(id identity.AIP, life time.Duration) (*manifest.IdentityDocument, *keys.PrivateKey) {
	key, now := must(keys.Generate(keys.Ed25519)), time.Now()
	listed := manifest.DocumentKey{ID: "key", Key: key.Public(), ValidFrom: now.Add(-time.Hour), ValidUntil: now.Add(24 * time.Hour)}
	return &manifest.IdentityDocument{ID: id, Keys: []manifest.DocumentKey{listed}, Expires: now.Add(life)}, key
}

// A host serves alice's document, slowly, to one resolver.
type host struct {
	*resolve.Resolver
	archive resolve.Archive
	served  atomic.Pointer[[]byte]
	fetches atomic.Int64
}

func withHost(t *testing.T, test func(*testing.T, *host)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		h := &host{archive: resolve.Archive(t.TempDir())}
		h.Resolver = resolve.New(func(url string) ([]byte, error) {
			assert.Equal(t, "https://example.com/.well-known/aip/agents/alice.json", url)
			h.fetches.Add(1)
			time.Sleep(100 * time.Millisecond)
			if data := h.served.Load(); data != nil {
				return *data, nil
			}
			return nil, io.ErrUnexpectedEOF
		}, h.archive, time.Now)
		test(t, h)
		time.Sleep(time.Second)
	})
}

func (h *host) publish(id identity.AIP, life time.Duration) keys.PublicKey {
	document, key := newDocument(id, life)
	h.served.Store(new(must(manifest.SignIdentityDocument(*document, key))))
	return key.Public()
}

// after returns alice's key when some time has passed, or zero if she is unresolvable.
func (h *host) after(d time.Duration) keys.PublicKey {
	time.Sleep(d)
	document, err := h.Document(context.Background(), alice)
	if err != nil {
		return keys.PublicKey{}
	}
	return document.Keys[0].Key
}

func TestADocumentIsKeptFiveMinutesAtMost(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		first := h.publish(alice, time.Hour)
		require.Equal(t, first, h.after(0))
		second := h.publish(alice, time.Hour)
		assert.Equal(t, first, h.after(2*time.Minute))
		assert.EqualValues(t, 1, h.fetches.Load())
		assert.Equal(t, second, h.after(3*time.Minute))

		h.served.Store(nil)
		assert.Equal(t, second, h.after(3*time.Minute))
		assert.Equal(t, second, h.after(time.Minute), "a failed renewal takes nothing away")
		assert.Zero(t, h.after(time.Minute), "nor does it add any time")
	})
}

func TestADocumentIsNotKeptPastItsExpiry(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		require.Equal(t, h.publish(alice, time.Minute), h.after(0))
		assert.Zero(t, h.after(time.Minute))
	})
}

func TestAFailureIsKeptBriefly(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.publish(must(identity.ParseAIP("aip:web:example.com/agents/bob")), time.Hour)
		for range 10 {
			_, err := h.Document(t.Context(), alice)
			require.ErrorIs(t, err, fault.AIPIdentityUnresolvable)
			require.ErrorContains(t, err, "that of aip:web:example.com/agents/bob")
		}
		assert.EqualValues(t, 1, h.fetches.Load())
		assert.Empty(t, must(os.ReadDir(string(h.archive))))
		assert.False(t, h.Refresh(t.Context(), alice))
		assert.Equal(t, h.publish(alice, time.Hour), h.after(5*time.Second))
	})
}

func TestRefreshIsSharedAndSpaced(t *testing.T) {
	withHost(t, func(t *testing.T, h *host) {
		h.publish(alice, time.Hour)
		h.after(0)
		second := h.publish(alice, time.Hour)
		var group sync.WaitGroup
		for range 20 {
			group.Go(func() { assert.True(t, h.Refresh(t.Context(), alice)) })
		}
		group.Wait()
		assert.True(t, h.Refresh(t.Context(), alice), "a caller that was still busy with the old document")
		assert.Equal(t, second, h.after(50*time.Second))
		assert.False(t, h.Refresh(t.Context(), alice))
		assert.EqualValues(t, 2, h.fetches.Load())

		h.served.Store(nil)
		time.Sleep(10 * time.Second)
		assert.False(t, h.Refresh(t.Context(), alice))
		assert.EqualValues(t, 3, h.fetches.Load())
		assert.Equal(t, second, h.after(0))
	})
}

func TestArchive(t *testing.T) {
	archive, now := resolve.Archive(filepath.Join(t.TempDir(), "archive")), time.Now()
	assert.Empty(t, must(archive.Keys(alice)))
	first, _ := newDocument(alice, time.Hour)
	second, _ := newDocument(alice, time.Hour)
	require.NoError(t, archive.Note(first, now))
	require.NoError(t, archive.Note(second, now.Add(time.Minute)))
	require.NoError(t, archive.Note(second, now.Add(time.Hour)))
	past := must(archive.Keys(alice))
	require.Len(t, past, 2)
	assert.True(t, past[0].ValidAt(now))
	assert.False(t, past[0].ValidAt(now.Add(time.Minute)))
	assert.True(t, past[1].ValidAt(now.Add(2*time.Hour)))
	assert.False(t, past[1].ValidAt(now.Add(25*time.Hour)))

	for range 70 {
		second.Keys = append(second.Keys, manifest.DocumentKey{Key: must(keys.Generate(keys.Ed25519)).Public()})
	}
	require.NoError(t, archive.Note(second, now))
	assert.Len(t, must(archive.Keys(alice)), 64)

	file := must(filepath.Glob(filepath.Join(string(archive), "*")))[0]
	for _, content := range []string{"", "{}", `{"version":1,"keys":[{"key":1}]}`, `{"version":2,"keys":1}`} {
		require.NoError(t, os.WriteFile(file, []byte(content), 0o600))
		require.Error(t, archive.Note(first, now), content)
		assert.Equal(t, content, string(must(os.ReadFile(file))))
	}
}
