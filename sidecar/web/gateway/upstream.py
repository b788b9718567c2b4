"""Calling the application."""

import logging
import ssl
import time
from collections.abc import AsyncIterator, Sequence
from typing import Protocol

import aiohttp
from aiohttp.http import HttpProcessingError
from yarl import URL

from sidecar.core.errors import SetupError
from sidecar.web.gateway.outgoing import Outgoing
from sidecar.web.http.answers import Header

log = logging.getLogger(__name__)

CONNECT_SECONDS = 5
MOST_IN_HEAD = 64 * 1024
# Below the 2 s after which some servers close an idle connection. A request that met that close could not be repeated.
_IDLE_SECONDS = 1.5
_ERRORS = (aiohttp.ClientError, HttpProcessingError, OSError)
_WARN_SECONDS = 10


class UpstreamFailed(Exception):
    """The text is shown to the client. The cause is only logged."""


class Unreached(UpstreamFailed):
    """It cannot have acted on the request."""


class HungUp(UpstreamFailed):
    """It closed the connection before any answer was seen."""


class Reply(Protocol):
    """An answer whose body is still to be read."""

    status: int
    reason: bytes
    headers: Sequence[Header]

    def is_done(self) -> bool: ...

    def at_hand(self) -> bytes:
        """What has already arrived."""

    async def read(self) -> bytes:
        """Waits for more, or for the end."""

    def close(self) -> None: ...


class _HttpReply:
    def __init__(self, response: aiohttp.ClientResponse) -> None:
        self._response, self._content = response, response.content
        self.status, self.reason = response.status, (response.reason or "").encode(errors="ignore")
        self.headers: Sequence[Header] = response.raw_headers

    def is_done(self) -> bool:
        return self._content.at_eof() and self._content.exception() is None

    def at_hand(self) -> bytes:
        return b"" if self._content.exception() else self._content.read_nowait()

    async def read(self) -> bytes:
        try:
            return await self._content.readany()
        except _ERRORS as error:
            raise UpstreamFailed("it broke off its answer") from error

    def close(self) -> None:
        self._response.release() if self.is_done() else self._response.close()


async def _only_once(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
    """Left to see its own errors, aiohttp would send the request again, though it may have been acted on."""
    try:
        return await send(request)
    except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError) as error:
        raise Unreached("no connection could be made") from error
    except (aiohttp.ClientResponseError, HttpProcessingError) as error:
        raise UpstreamFailed("it did not answer in HTTP") from error
    except _ERRORS as error:
        raise HungUp("it closed the connection") from error


def authorities_for(url: str) -> ssl.SSLContext | None:
    try:
        return ssl.create_default_context() if url.startswith("https:") else None
    except OSError as error:
        raise SetupError(f"cannot read the certificates that SSL_CERT_FILE names: {error.strerror}") from None


class Upstream:
    def __init__(self, url: str) -> None:
        self.url, self.tls = URL(url), authorities_for(url)
        self._warned_at = float("-inf")
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_IDLE_SECONDS, ssl=self.tls or True),
            timeout=aiohttp.ClientTimeout(sock_connect=CONNECT_SECONDS),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
            middlewares=(_only_once,),
            read_bufsize=64 * 1024,
            max_field_size=MOST_IN_HEAD,
            max_headers=256,
        )

    async def send(self, request: Outgoing, body: bytes | AsyncIterator[bytes] | None) -> Reply:
        # As the path, all of the target goes out as it is, down to a final question mark.
        url = self.url.with_path(request.target, encoded=True)
        if request.length is not None:
            request.headers.append(("content-length", str(request.length)))
        response = await self._session.request(
            request.method, url, headers=request.headers, data=body, allow_redirects=False
        )
        return _HttpReply(response)

    def note(self, failure: UpstreamFailed) -> None:
        if time.monotonic() - self._warned_at > _WARN_SECONDS:
            self._warned_at = time.monotonic()
            # Any other error's text may quote the request's target.
            cause = failure.__cause__
            detail = cause if isinstance(cause, OSError) and isinstance(failure, Unreached) else type(cause).__name__
            log.warning("the application at %s failed: %s (%s)", self.url, failure, detail)

    async def close(self) -> None:
        await self._session.close()
