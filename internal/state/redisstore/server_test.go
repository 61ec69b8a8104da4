package redisstore

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestStoreURL(t *testing.T) {
	var s Server
	require.NoError(t, s.UnmarshalText([]byte("rediss://bob:p%40ss@[::1]/3")))
	assert.Equal(t, Server{TLS: true, Address: "[::1]:6379", Username: "bob", Password: "p@ss", Database: 3}, s)
	assert.Equal(t, "rediss://[::1]:6379/3", s.String())

	for text, want := range map[string]string{
		"redis+sentinel://:s3cret@a,b:1/main/2": "redis+sentinel://a:26379,b:1/main/2",
		"rediss+cluster://u:s3cret@a,[::1]:1":   "rediss+cluster://a:6379,[::1]:1",
	} {
		require.NoError(t, s.UnmarshalText([]byte(text)))
		assert.Equal(t, want+" s3cret", s.String()+" "+s.Password)
	}
	for _, text := range []string{"redis://a,b", "redis://a/main", "redis+sentinel://a", "redis+cluster://a/1", "redis+cluster://a,"} {
		assert.Error(t, s.UnmarshalText([]byte(text)), text)
	}
}

func FuzzStoreURL(f *testing.F) {
	f.Add("rediss://bob:p%40ss@[::1]/3")
	f.Fuzz(func(t *testing.T, text string) {
		var s Server
		if s.UnmarshalText([]byte(text)) == nil {
			assert.NotContains(t, s.String(), "@")
		}
	})
}
