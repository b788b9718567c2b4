"""The console's stylesheet, script and icon."""

from functools import cache
from hashlib import sha256
from importlib.resources import files

from starlette.responses import Response

from sidecar.core.errors import Code, refusal
from sidecar.web.http.routing import Call

_TYPES = {
    "base.css": "text/css",
    "parts.css": "text/css",
    "console.js": "text/javascript",
    "icon.svg": "image/svg+xml",
}


@cache
def _content(name: str) -> bytes:
    return files("sidecar.web.console").joinpath("static", name).read_bytes()


@cache
def version_of(name: str) -> str:
    return sha256(_content(name)).hexdigest()[:12]


async def serve(call: Call, name: str) -> Response:
    if name not in _TYPES:
        raise refusal(Code.NOT_FOUND)
    # During an upgrade, a page of one version can ask a replica of another.
    is_asked_for = call.scope["query_string"].decode("latin-1") == f"v={version_of(name)}"
    caching = "public, max-age=31536000, immutable" if is_asked_for else "no-store"
    headers = {"cache-control": caching, "x-content-type-options": "nosniff"}
    return Response(_content(name), headers=headers, media_type=_TYPES[name])
