package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var savedRequests = map[string][2]string{
	"GET /a?b HTTP/1.1\nHost: h":                                                          {"https://h/a?b", ""},
	"GET /a HTTP/2\r\nHost: h\r\n\r\n\r\n":                                                {"https://h/a", ""},
	"GET http://h/%2f HTTP/1.1\nSignature-Input: a\n  b\n":                                {"http://h/%2f", ""},
	"POST / HTTP/1.1\nContent-Length: 1\n\n5\n":                                           {"/", "5"},
	"POST / HTTP/1.1\n\n5":                                                                {"/", "5"},
	"POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n5\r\n0\r\n\r\n": {"https://h/", "5"},
}

func TestParseSavedRequest(t *testing.T) {
	for text, want := range savedRequests {
		saved, err := parseSavedRequest([]byte(text))
		require.NoError(t, err, text)
		assert.Equal(t, want, [2]string{saved.URL, string(saved.Body)}, text)
	}
	for _, text := range []string{"", "{}", "HTTP/1.1 200 OK\n\n", "POST / HTTP/1.1\nContent-Length: 9\n\n5"} {
		_, err := parseSavedRequest([]byte(text))
		assert.Error(t, err, text)
	}
}

func FuzzParseSavedRequest(f *testing.F) {
	for text := range savedRequests {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if saved, err := parseSavedRequest(data); err == nil {
			require.NotEmpty(t, saved.Method)
			require.LessOrEqual(t, len(saved.Body), len(data))
		}
	})
}
