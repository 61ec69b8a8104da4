package e2e

import (
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/parley-agents/parley/httpsig"
	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/wire/field"
	"github.com/parley-agents/parley/localapi"
)

// listed returns the components that a field of the reply asks for.
func (r reply) listed(name string) []string {
	r.t.Helper()
	list := regexp.MustCompile(`\((.+)\)`).FindStringSubmatch(r.Header.Get(name))
	require.NotNil(r.t, list, "%s: %s", name, r.Body)
	return strings.Fields(strings.ReplaceAll(list[1], `"`, ""))
}

func coveringOnly(components ...string) func(*request, *httpsig.Params) {
	return func(_ *request, p *httpsig.Params) { p.Components = components }
}

func TestARefusalListsExactlyWhatToCover(t *testing.T) {
	o, key := newOutside(t, `routes: [{path: /}, {path: /pay, covers: ["@method", "@query"]}]`), newForeignKey("")
	o.bob.put(localapi.Peer{Name: "signer", JKT: key.jkt(), Allow: []string{"call"}})
	hwk := o.hwk(key)
	for _, c := range []struct {
		signer             outsider
		target, body, want string
	}{
		{hwk, "/?a=1", "", "@method @authority @path signature-key"},
		{hwk, "/pay?a=1", "5", "@method @authority @path content-digest @query signature-key"},
		{o.bot(key, `sig="`+outsideURL+`"`), "/", "5", "@authority content-digest signature-agent"},
	} {
		s, want := c.signer, strings.Fields(c.want)
		for i := range want {
			r := s.send(s.signed(http.MethodPost, c.target, c.body, coveringOnly(slices.Delete(slices.Clone(want), i, i+1)...)))
			r.challenged(fault.InvalidInput, "invalid_input", want[i])
			assert.Equal(t, want, r.listed("Signature-Error"), "without %s", want[i])
		}
		s.send(s.signed(http.MethodPost, c.target, c.body, coveringOnly(want...))).echo()

		invited := s.send(s.request(http.MethodPost, c.target, c.body)).listed("Accept-Signature")
		hwk.send(hwk.signed(http.MethodPost, c.target, c.body, coveringOnly(invited...))).echo()
	}
}

func TestARefusalListsTheTokensToCover(t *testing.T) {
	c := newTokenCast(t, "Ed25519", "")
	holder, peer := c.carol.stranger(), c.carol.guest("erin", "tool:search")
	token := c.alice.grants(holder.aipID(), searchOnly)
	withToken := func(r *request, _ *httpsig.Params) { r.header.Set(field.AIPToken, token) }
	for s, edit := range map[*caller]func(*request, *httpsig.Params){holder: withToken, peer: func(*request, *httpsig.Params) {}} {
		r := s.send(s.signed(http.MethodPost, "/search?q=owls", "5", edit, coveringOnly("@method")))
		s.send(s.signed(http.MethodPost, "/search?q=owls", "5", edit, coveringOnly(r.listed("Signature-Error")...))).echo()
	}
}
