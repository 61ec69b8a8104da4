package self

import (
	"encoding/json"
	"slices"
)

// AITP's extension for A2A binds a card's interfaces to the key in the Manifest.
const (
	interfacesExtension = "rfc-aitp-0014.a2a_interfaces"
	maxInterfaces       = 32
)

// ListInterfaces has the published Manifest list the URLs in our A2A cards. It
// is signed again only if they have changed.
func (s *Self) ListInterfaces(urls []string) {
	var list []byte
	if urls = slices.Compact(slices.Sorted(slices.Values(urls))); len(urls) > 0 {
		list, _ = json.Marshal(urls[:min(len(urls), maxInterfaces)])
	}
	if was, _ := s.interfaces.Swap(string(list)).(string); was != string(list) {
		s.Current().manifests.Clear()
	}
}
