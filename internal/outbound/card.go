package outbound

import (
	"net/http"
	"strings"

	"github.com/parley-agents/parley/internal/base/fault"
	"github.com/parley-agents/parley/internal/net/proxy"
	"github.com/parley-agents/parley/internal/outbound/peer"
	"github.com/parley-agents/parley/internal/outbound/sign"
	"github.com/parley-agents/parley/internal/wire/a2a"
	"github.com/parley-agents/parley/internal/wire/jsonbody"
	"github.com/parley-agents/parley/internal/wire/origin"
	"github.com/parley-agents/parley/internal/wire/sse"
)

// maxCardRequest bounds a call that is read to see whether it asks for a card,
// and the envelope around that card.
const maxCardRequest = 16 << 10

// A cardFetch is a call whose reply is an A2A card. A client calls the URLs in
// it on the same socket, with the agent's rights, so it is confined as a redirect is.
type cardFetch struct {
	request *a2a.Request
	to      destination
	// base is the URL by which the agent reaches a peer.
	base string
}

// fetchesCard returns nil for any other call. It has the card sent whole and
// uncompressed. forwarded is the URL of the forwarder that the call came by, if any.
func fetchesCard(to destination, call *sign.Call, forwarded string) *cardFetch {
	var body []byte
	if call.Body.Size() <= maxCardRequest {
		body, _ = call.Body.Bytes() // so small a body is in memory
	}
	request := a2a.CardRequest(call.Method, call.Target, call.Header, body)
	if request == nil {
		return nil
	}
	for _, name := range []string{"Accept-Encoding", "Range", "If-None-Match", "If-Modified-Since"} {
		delete(call.Header, name)
	}
	f := &cardFetch{request: request, to: to}
	if l, ok := to.(*peer.Link); ok {
		f.base = "http://" + l.Peer().Entry.Name
		if o, _, err := origin.Split(forwarded); err == nil && o.IsLoopback() {
			f.base = forwarded
		}
	}
	return f
}

// confine edits the card in a reply. A nil cardFetch does nothing.
func (f *cardFetch) confine(resp *http.Response) error {
	if f == nil {
		return nil
	}
	if location := resp.Header.Get("Location"); resp.StatusCode/100 == 3 && location != "" {
		// Anywhere else, the card would come back unread.
		path := location[:strings.IndexAny(location+"?", "?#")]
		if _, ok := a2a.CutCardPath(path); !ok || !f.request.REST {
			return fault.RedirectRefused.Errorf("the request for an agent card is redirected to %.128q", location)
		}
	}
	if resp.StatusCode/100 != 2 {
		return nil
	}
	// Clients read JSON whatever the type says, so a card is edited whatever its type.
	resp.Header.Set("Content-Type", "application/json")
	return proxy.Rewrite(resp, a2a.MaxCard+maxCardRequest, func(e *sse.Event) (err error) {
		e.Data, err = f.request.EditResult(e.Data, f.edit)
		return err
	})
}

func (f *cardFetch) edit(data jsonbody.Raw) (jsonbody.Raw, error) {
	card, err := a2a.ParseCard(data)
	if err != nil {
		return nil, err
	}
	moveInterface := f.outside
	if l, ok := f.to.(*peer.Link); ok {
		moveInterface = f.atPeer
		if err := card.Verify(l.Peer().AID.Key()); err != nil {
			return nil, err
		}
	}
	if err := card.MoveInterfaces(moveInterface); err != nil {
		return nil, err
	}
	if err := card.MoveLinks(f.link); err != nil {
		return nil, err
	}
	return card.JSON(), nil
}

// atPeer keeps only the path of a URL, and puts it under the peer's base.
func (f *cardFetch) atPeer(url string) string {
	target, ok := safeLocation(url, func(origin.Origin) bool { return true })
	if !ok || !strings.HasPrefix(target, "/") {
		return ""
	}
	return f.base + target
}

// outside keeps a URL only if the socket would treat it as an outside service.
func (*cardFetch) outside(url string) string {
	safe, ok := safeLocation(url, func(origin.Origin) bool { return false })
	if !ok {
		return ""
	} else if _, _, err := origin.Split(url); err == nil {
		return url // its host is safe, and rewriting it would break the card's signature
	}
	return safe
}

// link leaves a public URL as it is, since it may be an identity's or for a person.
func (f *cardFetch) link(url string) string {
	safe := f.outside(url)
	if o, _, err := origin.Split(url); safe == "" && err == nil && f.base != "" && f.to.Owns(o) {
		return f.atPeer(url)
	}
	return safe
}
