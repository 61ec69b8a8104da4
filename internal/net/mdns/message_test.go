package mdns

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestMessages(t *testing.T) {
	_, ours := readQuestion(question())
	assert.True(t, ours)
	reply := answer(7, []string{"a=1", "b=2"})
	assert.Equal(t, []string{"a=1", "b=2"}, readAnswer(reply))
	_, ours = readQuestion(reply)
	assert.False(t, ours, "two responders would answer each other for ever")
	assert.Nil(t, answer(0, nil))
	assert.Nil(t, answer(0, slices.Repeat([]string{strings.Repeat("x", 255)}, 6)))
}

func TestOnlyNeighboursAreFaced(t *testing.T) {
	local := []link{{prefix: netip.MustParsePrefix("192.0.2.7/24")}}
	ours, _ := localAddrFor(local, netip.MustParseAddr("192.0.2.9"))
	assert.Equal(t, "192.0.2.7", ours.String())
	_, near := localAddrFor(local, netip.MustParseAddr("198.51.100.9"))
	assert.False(t, near)
}

func FuzzPacket(f *testing.F) {
	f.Add(question())
	f.Add(answer(0, []string{"a=1"}))
	f.Fuzz(func(t *testing.T, packet []byte) {
		_, asks := readQuestion(packet)
		text := readAnswer(packet)
		assert.False(t, asks && text != nil)
		assert.LessOrEqual(t, len(strings.Join(text, "")), len(packet))
	})
}
