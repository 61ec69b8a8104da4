package inbound

import (
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/trust"
)

func (g *Gate) publishCard(*trust.Snapshot, []byte) ([]byte, error) {
	return nil, fault.CardInvalid.Errorf("cards are not published")
}
