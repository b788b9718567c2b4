"""An MCP server that runs beside an assistant, and calls an API as the user whose personal key it holds.

pip install mcp httpx; API_URL=http://127.0.0.1:8080 API_KEY=slk_… python deploy/examples/mcp-client/server.py
"""

import os
import time

import httpx
from mcp.server.mcpserver import MCPServer
from mcp.server.mcpserver.exceptions import ToolError

EARLY = 30  # seconds before a token expires, when it is replaced


class Exchanging(httpx.Auth):
    """Sends a short-lived token, so that the key itself goes to one route only."""

    requires_response_body = True

    def __init__(self, url: str, key: str) -> None:
        self._url, self._key = url, key
        self._token, self._good_until = "", 0.0

    def auth_flow(self, request: httpx.Request):
        for _ in range(2):  # a token can end early, as when the signing key is replaced
            if time.monotonic() >= self._good_until:
                answer = yield httpx.Request("POST", f"{self._url}/v1/token", headers={"X-API-Key": self._key})
                if answer.is_error:
                    return
                self._token = answer.json()["accessToken"]
                self._good_until = time.monotonic() + answer.json()["expiresIn"] - EARLY
            request.headers["Authorization"] = f"Bearer {self._token}"
            if (yield request).status_code != 401:
                return
            self._good_until = 0.0


url, key = os.environ.get("API_URL", "").rstrip("/"), os.environ.get("API_KEY", "")
if not (url and key and key.isascii()):
    raise SystemExit("Set API_URL to the API's address, and API_KEY to your personal key.")
api = httpx.AsyncClient(base_url=url, auth=Exchanging(url, key))
server = MCPServer("example-api")


@server.tool()
async def front_page() -> str:
    """Read the API's front page."""
    answer = await api.get("/")
    if answer.is_error:
        raise ToolError(f"The API refused, with status {answer.status_code}: {answer.text}")
    return answer.text


if __name__ == "__main__":
    server.run("stdio")
