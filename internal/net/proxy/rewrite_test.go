package proxy

import (
	"bytes"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/sse"
)

func TestRewrite(t *testing.T) {
	rewrite := func(header http.Header, body string) (string, error) {
		resp := &http.Response{Header: header, Body: io.NopCloser(strings.NewReader(body))}
		err := Rewrite(resp, 16, func(e *sse.Event) error {
			e.Data = bytes.Repeat(e.Data, 2)
			return nil
		})
		if err != nil {
			return "", err
		}
		data, err := io.ReadAll(resp.Body)
		return string(data), err
	}

	header := http.Header{"Content-Length": {"2"}, "Etag": {`"a"`}}
	got, err := rewrite(header, "ab")
	require.NoError(t, err)
	require.Equal(t, "abab", got)
	require.Equal(t, http.Header{"Content-Length": {"4"}}, header)

	stream := http.Header{"Content-Type": {"Text/Event-Stream; charset=utf-8"}}
	got, err = rewrite(stream, strings.Repeat("data: a\r\n\r\n", 9))
	require.NoError(t, err)
	require.Equal(t, strings.Repeat("data: aa\n\n", 9), got, "the limit is for each event")

	_, err = rewrite(stream, "data: "+strings.Repeat("a", 17)+"\n\n")
	require.Error(t, err)
	_, err = rewrite(http.Header{}, strings.Repeat("a", 17))
	require.ErrorIs(t, err, fault.ReplyUnreadable)
	_, err = rewrite(http.Header{"Content-Encoding": {"gzip"}}, "ab")
	require.ErrorIs(t, err, fault.ReplyUnreadable)
}
