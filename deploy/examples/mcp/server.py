"""An MCP server that knows nothing of keys. The gateway checks them, and says who is calling.

pip install mcp; python deploy/examples/mcp/server.py
sidecar serve --config deploy/examples/mcp/sidecar.toml
"""

import os

from mcp.server.mcpserver import Context, MCPServer

server = MCPServer("example")


@server.tool()
def whoami(context: Context) -> str:
    """Name the tenant that is calling."""
    return context.request_context.request.headers["x-auth-tenant"]


if __name__ == "__main__":
    # Only on loopback, since whoever reaches it directly could send that header.
    server.run("streamable-http", host="127.0.0.1", port=int(os.environ.get("PORT", 3000)))
