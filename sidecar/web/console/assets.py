"""The console's stylesheets, script and logo."""

from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib.resources import files

from starlette.responses import Response

from sidecar.core.errors import Code, refusal
from sidecar.web.console import branding
from sidecar.web.http.routing import Call

_INERT = "default-src 'none'; style-src 'unsafe-inline'; sandbox"  # an SVG that is opened by itself runs no script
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


def _operators_own(call: Call, name: str) -> tuple[bytes, str] | None:
    settings = call.services.settings.console
    if name == "brand.css":
        return branding.stylesheet(settings.accent), "text/css"
    with suppress(OSError):
        return branding.logo_file(settings) if name == "logo" else None
    return None


async def serve(call: Call, name: str) -> Response:
    if name in _TYPES:
        # During an upgrade, a page of one version can ask a replica of another.
        is_asked_for = call.scope["query_string"].decode("latin-1") == f"v={version_of(name)}"
        caching = "public, max-age=31536000, immutable" if is_asked_for else "no-store"
        content, media_type = _content(name), _TYPES[name]
    elif found := _operators_own(call, name):
        (content, media_type), caching = found, "max-age=300"
    else:
        raise refusal(Code.NOT_FOUND)
    headers = {"cache-control": caching, "x-content-type-options": "nosniff", "content-security-policy": _INERT}
    return Response(content, headers=headers, media_type=media_type)
