package e2e

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/biscuit-auth/biscuit-go/v2/pb"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/internal/wire/problem"
)

// underMemoryCap runs a command with 256 MiB of writable memory, past which Go dies.
var underMemoryCap = []string{"sh", "-c", `ulimit -d 262144 && exec "$0" "$@"`}

type spaces struct{}

func (spaces) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = ' '
	}
	return len(p), nil
}

// offer sends the beginning of a request and so many more bytes, and reads the answer meanwhile.
func (s *siege) offer(beginning string, more int64) reply {
	s.t.Helper()
	conn := must(s.dial(s.t.Context(), "http/1.1"))
	defer conn.Close()
	go io.Copy(conn, io.MultiReader(strings.NewReader(beginning), io.LimitReader(spaces{}, more))) //nolint:errcheck // it is to be cut short
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(s.t, err)
	defer resp.Body.Close()
	return reply{s.t, resp.StatusCode, resp.Header, string(must(io.ReadAll(resp.Body)))}
}

func TestInputPastEachLimitIsRefusedByName(t *testing.T) {
	t.Parallel()
	s := newSiege(t, "  - {path: /a2a, access: open, protocol: a2a}\n", underMemoryCap...)
	stranger := s.stranger()
	names := func(r reply, code fault.Code, limit string) {
		t.Helper()
		assert.GreaterOrEqual(t, r.Status, http.StatusBadRequest)
		assert.Contains(t, r.Body, string(code))
		assert.Contains(t, r.Body, limit)
	}
	post := func(path, body string) reply {
		return stranger.send(&request{http.MethodPost, path, body, http.Header{"Content-Type": {"application/json"}}})
	}
	nested := func(depth int) string { return strings.Repeat(`{"a":`, depth) + "0" + strings.Repeat("}", depth) }
	const endless = 1 << 30
	const chunked = " HTTP/1.1\r\nHost: bob\r\nContent-Type: application/json\r\nTransfer-Encoding: chunked\r\n\r\n40000000\r\n"

	header := func(size int) *request {
		return &request{http.MethodGet, "/open", "", http.Header{"Large": {strings.Repeat("x", size)}}}
	}
	stranger.send(header(63 << 10)).echo()
	names(stranger.send(header(64<<10)), fault.HeadersTooLarge, "64 KiB")
	local := newRequest(t, http.MethodGet, "http://bob/", "")
	local.Header = header(64 << 10).header
	names(send(t, s.alice.Client, local), fault.HeadersTooLarge, "64 KiB")
	assert.Equal(t, http.StatusRequestHeaderFieldsTooLarge, s.offer("GET / HTTP/1.1\r\nLarge: x", endless).Status)

	names(s.offer(partialPost("/open", 64<<20+1, 0), 0), fault.BodyTooLarge, "67108864 bytes")
	names(s.offer("POST /open"+chunked, endless), fault.BodyTooLarge, "67108864 bytes")
	names(s.offer("POST /mcp"+chunked, endless), fault.BodyTooLarge, "4194304 bytes")

	names(stranger.post([]byte(strings.Repeat(" ", 64<<10+1))), fault.InvalidEnvelope, "65536 bytes")
	names(stranger.post([]byte(nested(65))), fault.InvalidEnvelope, "deeper than 64")
	names(post("/mcp", nested(1001)), fault.MessageUnreadable, "deeper than 1000")
	names(post("/a2a", nested(1001)), fault.MessageUnreadable, "deeper than 1000")

	token := s.bob.OK("token", "issue", "--to", stranger.aipID(), "--scope", "call")
	stranger.uses(token, "/").echo()
	long := stranger.request(http.MethodGet, "/", "")
	long.header.Set(field.AIPToken, strings.Repeat("A", 32<<10+1))
	names(stranger.send(long), fault.AIPTokenMalformed, "32768 bytes")
	var blocks pb.Biscuit
	require.NoError(t, proto.Unmarshal(must(base64.URLEncoding.DecodeString(token)), &blocks))
	for range 32 {
		blocks.Blocks = append(blocks.Blocks, blocks.Authority)
	}
	names(stranger.bears(base64.URLEncoding.EncodeToString(must(proto.Marshal(&blocks))), "/"), fault.AIPTokenMalformed, "32 blocks")
	var policy strings.Builder
	for i := range 60 {
		fmt.Fprintf(&policy, "n(%d);", i)
	}
	policy.WriteString("check if n($a), n($b), n($c), n($d), false")
	names(stranger.uses(s.bob.OK("token", "issue", "--to", stranger.aipID(), "--scope", "call", "--policy", policy.String()), "/"), fault.AIPTokenMalformed, "100000 steps")

	documents := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.CopyN(w, spaces{}, endless) }))
	defer documents.Close()
	s.bob.OK("peer", "add", "dave", stranger.aid.String(), documents.URL)
	assert.Contains(t, s.bob.Run("ping", "dave").Stderr, "256 KiB")

	assert.EqualValues(t, 2, s.agent.calls.Load())
	s.peersAreServed()
}

func TestStrangersBodiesDisplaceOnlyEachOther(t *testing.T) {
	t.Parallel()
	s := newSiege(t, "limits: {body: 4MiB}")
	for limit, beginning := range map[string]string{
		"16 MiB for strangers' bodies in memory": partialPost("/open", 1<<20, 1<<20-1),
		"16 MiB for strangers' bodies on disk":   partialPost("/open", 4<<20, 4<<20-1),
	} {
		refusals := make(chan *http.Response, 10)
		for range cap(refusals) {
			conn := must(s.dial(t.Context(), "http/1.1"))
			t.Cleanup(func() { conn.Close() })
			_, _ = io.WriteString(conn, beginning) // it may be the one to go
			go func() {
				if resp, err := http.ReadResponse(bufio.NewReader(conn), nil); err == nil { //nolint:bodyclose // with conn
					refusals <- resp
				}
			}()
		}
		eventually(t, "one makes room", func() bool { return len(refusals) > 0 })
		assert.Equal(t, string(fault.RateLimited), (<-refusals).Header.Get(problem.Header)) //nolint:bodyclose // with conn
		eventually(t, limit, func() bool { return strings.Contains(s.bob.OK("log", "--refused"), limit) })
	}
	s.peersAreServed()
	s.stranger().send(&request{http.MethodPost, "/open", "a stranger is served too", http.Header{}}).echo()
}
