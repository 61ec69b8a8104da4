"""An MCP server with two tools. It checks nothing: its sidecar does."""

import sys

import uvicorn
from mcp.server.mcpserver import MCPServer

server = MCPServer("library", log_level="WARNING")


@server.tool()
def search(topic: str) -> str:
    """Find papers on a topic."""
    return f"three papers on {topic}"


@server.tool()
def email(topic: str) -> str:
    """Write to the authors of the papers on a topic."""
    return f"wrote to everyone who studies {topic}"


if __name__ == "__main__":
    uvicorn.run(server.streamable_http_app(), uds=sys.argv[1], log_level="warning")
