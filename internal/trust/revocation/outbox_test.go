package revocation

import (
	"context"
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func always(string) bool { return true }

// sent returns the hops whose notices a peer gets, if it takes so many before it fails.
func sent(o *Outbox, peer string, takes int) (hops []string) {
	_ = o.Send(context.Background(), peer, func(_ context.Context, data []byte) error {
		var n Notice
		if err := json.Unmarshal(data, &n); err != nil || n.Issuer != alice || len(hops) == takes {
			return errors.New("refused")
		}
		hops = append(hops, n.ID)
		return nil
	})
	return hops
}

func TestANoticeIsSentUntilItArrivesOrItsTokenExpires(t *testing.T) {
	f := open(t, bob)
	o := must(OpenOutbox(f.db, f.List))
	for _, first := range []int{0, 10} {
		require.NoError(t, o.Add(must(f.Revoke(chain(first, alice, bob))).ID, []string{"carol", "dave", "gone"}))
	}
	assert.Empty(t, o.Due(always), "whoever adds a notice makes the first attempt")
	assert.Equal(t, []string{hopID(1)}, sent(o, "carol", 1))
	require.NoError(t, o.Save())

	f.reopen()
	o = must(OpenOutbox(f.db, f.List))
	assert.ElementsMatch(t, []string{"carol", "dave"}, o.Due(func(peer string) bool { return peer != "gone" }))
	assert.Equal(t, []string{"gone"}, o.Due(always), "it is back, and attempts are under way for the others")
	assert.Equal(t, []string{hopID(11)}, sent(o, "carol", 9))

	for _, seconds := range []int{1, 2, 4, 8, 16, 30, 30} {
		assert.Empty(t, sent(o, "dave", 0))
		f.clock = f.clock.Add(time.Duration(seconds)*time.Second - 1)
		assert.Empty(t, o.Due(always))
		f.clock = f.clock.Add(1)
		assert.Equal(t, []string{"dave"}, o.Due(always))
	}
	f.clock = expiry
	assert.Empty(t, sent(o, "dave", 9))
	assert.Empty(t, o.Due(func(string) bool { return false }))
	require.NoError(t, o.Save())
	assert.Empty(t, must(OpenOutbox(f.db, f.List)).Due(always))
}
