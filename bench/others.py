"""The servers that the sidecar is compared with: `python -m bench.others NAME PORT`."""

import hashlib
import hmac
import ipaddress
import os
import sys
import time
from collections.abc import Awaitable, Callable
from typing import Any

import asyncpg
import uvicorn
import uvloop
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from bench.keys import IN_USE, SCOPE, secret_of

Checker = Callable[[dict[str, Any]], Awaitable[dict[str, Any] | None]]


async def floor() -> ASGIApp:
    """A bare ASGI app, which reads nothing and always says the same."""
    headers = [(b"content-type", b"application/json"), (b"content-length", b"14")]
    start = {"type": "http.response.start", "status": 200, "headers": headers}
    body = {"type": "http.response.body", "body": b'{"valid":true}'}

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        await send(start)
        await send(body)

    return app


def _on_starlette(check: Checker) -> ASGIApp:
    secret = os.environ["INTERNAL_API_SECRET"]

    async def verify(request: Request) -> JSONResponse:
        admitted = hmac.compare_digest(request.headers.get("x-internal-secret", ""), secret)
        found = await check(await request.json()) if admitted else None
        return JSONResponse({"valid": True, **found}) if found else JSONResponse({"valid": False}, 401)

    return Starlette(routes=[Route("/v1/verify", verify, methods=["POST"])])


async def query_per_request() -> ASGIApp:
    """One indexed read for each request. It records no usage."""

    async def keep(connection: Any) -> None:
        pass

    pool = await asyncpg.create_pool(os.environ["DATABASE_URL"], reset=keep)

    async def check(asked: dict[str, Any]) -> dict[str, Any] | None:
        digest = hashlib.sha256(asked["key"].encode()).hexdigest()
        row = await pool.fetchrow("SELECT * FROM api_keys WHERE hashed_key = $1", digest)
        if not row or row["status"] != "active" or (row["expires_at"] or float("inf")) < time.time() * 1000:
            return None
        address = ipaddress.ip_address(asked["ip"])
        allowed = any(address in ipaddress.ip_network(network) for network in row["allowlist"])
        granted = set(asked["scopes"]) <= set(row["scopes"])
        return (
            {"keyId": row["id"], "tenantId": row["tenant_id"], "scopes": row["scopes"]} if allowed and granted else None
        )

    return _on_starlette(check)


async def keyshield() -> ASGIApp:
    """At its fastest: the cached service, keys in memory, no delay and its mock hasher. It has no allowlists."""
    from keyshield.hasher.base import MockApiKeyHasher
    from keyshield.repositories.in_memory import InMemoryApiKeyRepository
    from keyshield.services.cached import CachedApiKeyService

    repository, hasher = InMemoryApiKeyRepository(), MockApiKeyHasher("pepper")
    service = CachedApiKeyService(repository, hasher, cache_ttl=86400, min_delay=0, max_delay=0)
    for secret in map(secret_of, IN_USE):
        _, key_id, key_secret = secret.split("-")
        await service.create(scopes=["traces:read", SCOPE], key_id=key_id, key_secret=key_secret)
        await service.verify_key(secret)

    async def check(asked: dict[str, Any]) -> dict[str, Any]:
        key = await service.verify_key(asked["key"], asked["scopes"])
        return {"keyId": key.id_, "scopes": key.scopes}

    return _on_starlette(check)


SERVERS = {"floor": floor, "query-per-request": query_per_request, "keyshield": keyshield}


async def main(name: str, port: int) -> None:
    quick = {"access_log": False, "proxy_headers": False, "server_header": False, "ws": "none", "lifespan": "off"}
    app = await SERVERS[name]()
    await uvicorn.Server(uvicorn.Config(app, port=port, http="httptools", log_level="warning", **quick)).serve()


if __name__ == "__main__":
    uvloop.run(main(sys.argv[1], int(sys.argv[2])))
