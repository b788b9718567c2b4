"""How the environment says to reach one URL: through which proxy, and trusting which authorities."""

from contextlib import suppress
from typing import Any
from urllib.request import getproxies, proxy_bypass_environment  # type: ignore[attr-defined]

import httpx
from socksio import SOCKSError

from sidecar.core.errors import SetupError

REQUEST_ERRORS = (httpx.HTTPError, SOCKSError)  # httpx lets the second through

# The admin token is not for a proxy that the environment names for the outside world.
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


def _is_exempt(url: httpx.URL, no_proxy: str) -> bool:
    entries = [entry.strip().removeprefix("all://").removeprefix(f"{url.scheme}://") for entry in no_proxy.split(",")]
    address = f"{url.host}:{url.port or (443 if url.scheme == 'https' else 80)}"
    return url.host in _LOOPBACK or "*" in entries or bool(proxy_bypass_environment(address, {"no": ",".join(entries)}))


def proxy_for(url: httpx.URL) -> httpx.Proxy | None:
    """Left to itself, httpx fails on any proxy variable that it cannot use, even one that does not apply."""
    named = getproxies()
    scheme = url.scheme if url.scheme in named else "all"
    if scheme not in named or _is_exempt(url, named.get("no", "")):
        return None
    kind, found, rest = named[scheme].partition("://")
    with suppress(ValueError, httpx.InvalidURL):
        # Desktops export a SOCKS 5 proxy as socks://.
        proxy = httpx.Proxy(f"{'socks5' if kind == 'socks' else kind}://{rest}" if found else f"http://{kind}")
        if proxy.url.host and (proxy.url.port or 0) < 65536:
            return proxy
    raise SetupError(
        f"{scheme.upper()}_PROXY must be an http://, https://, socks5:// or socks5h:// URL: "
        f"mend it, or list {url.host} in NO_PROXY"
    )


def transport_options(url: str, setting: str) -> dict[str, Any]:
    """For an httpx transport that calls only this URL's server."""
    try:
        parsed = httpx.URL(url)
        if parsed.scheme not in ("http", "https") or not parsed.host or (parsed.port or 0) > 65535:
            raise httpx.InvalidURL(url)
    except (httpx.InvalidURL, ValueError):
        raise SetupError(f"{setting} must be an http:// or https:// URL") from None
    try:
        authorities = httpx.create_ssl_context()
    except OSError as error:
        raise SetupError(f"cannot read the certificates that SSL_CERT_FILE names: {error.strerror}") from None
    return {"proxy": proxy_for(parsed), "verify": authorities}
