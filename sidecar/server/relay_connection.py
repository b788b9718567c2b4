"""A connection to the gateway's port. While a request is relayed, bytes flow both ways at once and for any time."""

import asyncio
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any

from starlette.types import ASGIApp, Message

from sidecar.server.connection import Connection
from sidecar.server.parser import MAX_HEAD, Parser, Phase, Request
from sidecar.web.http.answers import Header

_HALF_CLOSED_SECONDS = 1
_BODY_PARSED_AT_ONCE = 64 * 1024


class RelayConnection(Connection):
    """It is the gateway's `Link`."""

    def __init__(self, gateway: ASGIApp, **options: Any) -> None:
        super().__init__(**options)
        self._gateway, self._app = gateway, self._run_gateway
        self.is_stopping = False
        self._relayed: Request | None = None
        self._on_leave: Callable[[], None] | None = None
        self._unsent_head = b""
        self._is_chunked = self._has_body = self._is_read_by_us = False
        self._raw: bytes | None = None  # once it has left HTTP: received and not yet read
        self._writable = asyncio.Event()
        self._writable.set()

    def _new_parser(self, scope: dict[str, Any]) -> Parser:
        return Parser(scope, self._on_request)

    def _on_request(self, request: Request) -> None:
        parser = self._parser
        request.scope.update(link=self, target=parser.target, upgrade=parser.upgrade, is_1_1=request.is_1_1)
        parser.upgrade = b""
        self._requests.append(request)

    async def _run_gateway(self, *call: Any) -> None:
        request, self._is_read_by_us = self._requests[0], False
        try:
            await self._gateway(*call)
        finally:
            del request.scope["link"]  # a cycle
            request.finished, request.body = True, b""
            self._relayed = self._on_leave = None
            self._streaming, self._step, self._parser.waited = False, Connection._step, 0

    async def _receive(self) -> Message:
        self._is_read_by_us = True
        self._weigh()
        return await super()._receive()

    def _weigh(self) -> None:
        """A body that is relayed or thrown away is never held, so it takes nothing of the budget."""
        if self._relayed is None and (
            self._is_read_by_us or self._parser.phase is Phase.HEAD or len(self._requests) > 1
        ):
            super()._weigh()
        else:
            self._capacity.release(self)

    def data_received(self, data: bytes) -> None:
        if self._raw is None:
            return super().data_received(data)
        self._raw += data
        if len(self._raw) > MAX_HEAD and not self._reading_paused:
            self._reading_paused = True
            self._transport.pause_reading()
        return self._wake()

    def eof_received(self) -> bool:
        """A client that has left cannot be told from one that only closed its side, so that gets a moment."""
        stays_open = self._raw is None and super().eof_received()
        if stays_open:
            self._loop.call_later(_HALF_CLOSED_SECONDS, lambda: self.cut() if self._relayed else None)
        return stays_open

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._writable.set()
        if self._on_leave:
            self._on_leave()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._writable.clear()

    def resume_writing(self) -> None:
        super().resume_writing()
        self._writable.set()

    def tick(self, seconds: float) -> None:
        if self._relayed is None:
            super().tick(seconds)
        elif self._parser.phase is Phase.CLOSE:  # the rest of the request was refused
            self.cut()

    def expendability(self) -> tuple[int, float]:
        return (0, 0) if self._relayed else super().expendability()

    def shutdown(self) -> None:
        self.is_stopping = True
        super().shutdown()

    def is_gone(self) -> bool:
        return self._transport.is_closing() or self._parser.phase is Phase.CLOSE

    def take_over(self, on_leave: Callable[[], None]) -> None:
        self._relayed, self._on_leave = self._requests[0], on_leave
        self._capacity.release(self)
        if self._lost:
            on_leave()

    def has_whole_request(self) -> bool:
        return bool(self._relayed and self._relayed.complete)

    def whole_body(self) -> bytes | None:
        if not (request := self._requests[0]).complete:
            return None
        body, request.body = request.body, b""
        return body

    def body(self) -> AsyncIterator[bytes]:
        self._step = _BODY_PARSED_AT_ONCE
        return self._pieces(self._requests[0])

    async def _pieces(self, request: Request) -> AsyncIterator[bytes]:
        while not request.finished:
            if request.body:
                piece, request.body = request.body, b""
                yield piece
            elif request.complete:
                return
            elif self._transport.is_closing():
                break
            else:
                if not self._streaming:
                    self._ask_for_body(request)
                await self._more()
        raise ConnectionResetError

    def begin(self, status: int, reason: bytes, headers: Sequence[Header], length: int | None, has_body: bool) -> None:
        request = self._requests[0]
        request.keep_alive &= not self._retiring and (request.complete or self._will_send_body(request))
        self._is_chunked, self._has_body = has_body and length is None and request.is_1_1, has_body
        framing = b"transfer-encoding: chunked\r\n" * self._is_chunked
        if length is not None and status != 204:
            framing = b"content-length: %d\r\n" % length
        line = b"HTTP/1.1 %d %s" % (status, reason.translate(None, b"\r\n\0"))
        self._unsent_head = self._head(status, headers, framing, request.keep_alive, line)
        self._streaming = True

    def write(self, piece: bytes, more: bool) -> None:
        if self._is_chunked:
            piece = (b"%x\r\n%s\r\n" % (len(piece), piece) if piece else b"") + (b"" if more else b"0\r\n\r\n")
        data, self._unsent_head = self._unsent_head + piece * self._has_body, b""
        if data and not self.is_gone():
            self._transport.write(data)
        if not more and self._retiring:
            self._requests[0].keep_alive = False

    def is_backed_up(self) -> bool:
        return self._writing_paused

    async def drain(self) -> None:
        await self._writable.wait()

    def switch(self, head: bytes) -> AsyncIterator[bytes]:
        self._requests[0].keep_alive = False
        self._raw, self._unread, self._unsent_head = b"", b"", head
        self._is_chunked, self._has_body, self._streaming = False, True, True
        self.write(b"", True)
        return self._raw_pieces()

    async def _raw_pieces(self) -> AsyncIterator[bytes]:
        while self._raw or not self._transport.is_closing():
            if self._raw:
                piece, self._raw = self._raw, b""
                yield piece
            else:
                await self._more()

    def cut(self) -> None:
        self._transport.abort()
