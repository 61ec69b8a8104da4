package b64

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestOneSpelling(t *testing.T) {
	assert.Equal(t, "-_8", Encode([]byte{0xfb, 0xff}))
	for _, text := range []string{"-_8=", "+/8", "-_9", "-_\n8", "-_8\r", " -_8", "A"} {
		b, err := Decode(text)
		require.Error(t, err, "%q", text)
		assert.Nil(t, b)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add("")
	f.Add("-_8")
	f.Fuzz(func(t *testing.T, text string) {
		if b, err := Decode(text); err == nil {
			require.Equal(t, text, Encode(b))
		}
		b, err := Decode(Encode([]byte(text)))
		require.NoError(t, err)
		require.Equal(t, text, string(b))
	})
}
