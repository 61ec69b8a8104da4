package a2a

import (
	"github.com/parley-agents/parley/identity"
	"github.com/parley-agents/parley/internal/strictjson"
)

// CardIdentity returns the AIP identity that a card declares.
func CardIdentity(card []byte) (identity.AIP, error) {
	var c struct {
		Identity struct {
			ID identity.AIP `json:"id"`
		} `json:"aip_identity"`
	}
	err := strictjson.Unmarshal(card, &c)
	return c.Identity.ID, err
}
