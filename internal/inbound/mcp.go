package inbound

import (
	"github.com/parley-agents/parley/internal/fault"
	"github.com/parley-agents/parley/internal/problem"
	"github.com/parley-agents/parley/internal/trust"
)

func (g *Gate) admitMCP(*trust.Snapshot, *Request, *Admission) error {
	return fault.MessageUnreadable.Errorf("MCP is not read")
}

func mcpRefusal(_ []byte, d problem.Details) (status int, body any) { return d.Status, d.AIP() }
