"""An HTTP connection for uvicorn's server, in place of its own, which limits neither a head's size nor its time.

It is also cheaper. There is one task for the connection instead of a task and a timer for each request, and an answer
goes out in one write. The application must send each body whole, and leave Content-Length to the connection.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Iterable
from http import HTTPStatus
from typing import Any, cast

from starlette.types import Message
from uvicorn import Config
from uvicorn.server import ServerState

from sidecar.core.errors import Code, Denial, Refused
from sidecar.server.parser import MAX_HEAD, NOT_HTTP, Parser, Phase, Request
from sidecar.web.http.answers import Header, denial_answer, header_lines

log = logging.getLogger(__name__)

_MOST_PIPELINED = 1024
_STATUS_LINES = {status.value: f"HTTP/1.1 {status.value} {status.phrase}".encode() for status in HTTPStatus}
_CLOSE = Phase.CLOSE


def _expects_continue(request: Request) -> bool:
    return any(name == b"expect" and value.lower() == b"100-continue" for name, value in request.scope["headers"])


class Connection(asyncio.Protocol):
    def __init__(self, config: Config, server_state: ServerState, **_: Any) -> None:
        self._app = config.loaded_app
        self._server = server_state
        self._loop = asyncio.get_running_loop()
        self._requests: deque[Request] = deque()  # the first is being answered
        self._start: Message = {}
        self._woken: asyncio.Future[None] | None = None
        self._asked_for_body: Request | None = None
        self._retiring = server_state.lame_duck
        self._lost = self._reading_paused = self._writing_paused = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        peer = transport.get_extra_info("peername")
        scheme = "https" if transport.get_extra_info("sslcontext") else "http"
        scope = {"type": "http", "asgi": {"version": "3.0"}, "scheme": scheme, "client": peer and peer[:2]}
        self._parser = Parser(scope, self._enqueue)
        self._server.connections.add(cast(Any, self))
        task = self._loop.create_task(self._serve())
        self._server.tasks.add(task)
        task.add_done_callback(self._server.tasks.discard)

    def connection_lost(self, exc: Exception | None) -> None:
        self._server.connections.discard(cast(Any, self))
        self._parser.close()
        self._lost = True  # a request under way still runs to its end: it may be in the middle of a change
        self._wake()

    def data_received(self, data: bytes) -> None:
        parser = self._parser
        if parser.phase is _CLOSE:
            return
        if denial := parser.feed(data):
            self._refuse(denial)
        elif (len(self._requests) > 1 or len(parser.request.body) > MAX_HEAD) and not self._reading_paused:
            self._reading_paused = True
            self._transport.pause_reading()
        self._wake()

    def eof_received(self) -> bool:
        """A client that has sent its last request and closed its side is still answered."""
        if not self._requests or not self._requests[-1].complete:
            return False
        self._requests[-1].keep_alive = False
        return self._transport.can_write_eof()  # TLS cannot stay half open

    def pause_writing(self) -> None:
        self._writing_paused = True

    def resume_writing(self) -> None:
        self._writing_paused = False
        self._wake()

    def _enqueue(self, request: Request) -> None:
        if len(self._requests) >= _MOST_PIPELINED:
            raise Refused(NOT_HTTP)
        self._requests.append(request)

    def _wake(self) -> None:
        woken, self._woken = self._woken, None
        if woken is not None and not woken.done():
            woken.set_result(None)

    def _more(self) -> asyncio.Future[None]:
        """Done when anything has happened on the connection."""
        if self._reading_paused and not self._writing_paused and not self._transport.is_closing():
            self._reading_paused = False
            self._transport.resume_reading()
        self._woken = woken = self._loop.create_future()
        return woken

    async def _serve(self) -> None:
        requests, app, receive, send = self._requests, self._app, self._receive, self._send
        try:
            while not self._lost:
                if not requests or self._writing_paused:
                    await self._more()
                    continue
                request = requests[0]
                await app(request.scope, receive, send)
                requests.popleft()
                if not request.keep_alive:
                    if request.complete:
                        break
                    self._linger()
        except Exception:
            log.exception("a request failed, and its connection is closed")
        finally:
            self._transport.close()

    async def _receive(self) -> Message:
        request = self._requests[0]
        while not (request.complete or request.body):
            if request.finished or self._transport.is_closing():
                return {"type": "http.disconnect"}
            if self._asked_for_body is not request and _expects_continue(request):
                self._transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            self._asked_for_body = request
            await self._more()
        body, request.body = request.body, b""
        return {"type": "http.request", "body": body, "more_body": not request.complete}

    async def _send(self, message: Message) -> None:
        if "status" in message:
            self._start = message
            return
        # Lets the other waiting requests be decided first. Each write clears the CPU's caches of our code, so it is
        # quicker to decide them all and then write them all.
        await asyncio.sleep(0)
        request, start, body = self._requests[0], self._start, message["body"]
        if request.finished or self._transport.is_closing():
            return
        request.finished = True
        if not request.complete:
            request.body = b""
            # A body that was never asked for may never come, and the next request would be taken for it.
            request.keep_alive &= self._asked_for_body is request or not _expects_continue(request)
        if self._retiring:
            request.keep_alive = False
        head = self._head(start["status"], start["headers"], len(body), request.keep_alive)
        self._transport.write(head if request.scope["method"] == "HEAD" else head + body)

    def _head(self, status: int, headers: Iterable[Header], length: int, keep_alive: bool) -> bytes:
        date = self._server.default_headers[0][1]
        closing = b"" if keep_alive else b"connection: close\r\n"
        template = b"%s\r\ndate: %s\r\n%s%scontent-length: %d\r\n\r\n"
        return template % (_STATUS_LINES[status], date, header_lines(headers), closing, length)

    def _linger(self) -> None:
        """Ends the connection, but reads on for a moment: closing with bytes unread would lose the answer."""
        self._parser.phase, self._parser.waited = _CLOSE, 0
        if not self._transport.is_closing() and self._transport.can_write_eof():
            self._transport.write_eof()

    def _refuse(self, denial: Denial) -> None:
        request = self._parser.request if self._parser.phase is Phase.BODY else None
        if any(earlier is not request for earlier in self._requests):
            self._transport.abort()  # one of them would be given this answer
            return
        if request is None or not request.finished:
            status, headers, body = denial_answer(denial, valid=False)
            self._transport.write(self._head(status, headers, len(body), keep_alive=False) + body)
        if request is not None:
            request.finished = True
        self._linger()
        self._wake()

    def tick(self, seconds: float) -> None:
        """The server calls this on all connections, to enforce their time limits."""
        parser, transport = self._parser, self._transport
        awaited, patience = parser.phase.value
        parser.waited += seconds
        if parser.waited <= patience:
            return
        if transport.is_closing() or transport.get_write_buffer_size():
            transport.abort()
        elif parser.phase in (Phase.HEAD, Phase.BODY):
            self._refuse(
                Denial(Code.REQUEST_TIMEOUT, text=f"The request took more than {patience} s to send {awaited}")
            )
        elif not self._requests:
            transport.close()

    def retire(self, within: float = 0) -> None:
        """The server is draining: the next answer ends the connection."""
        self._retiring = True

    def shutdown(self) -> None:
        self._retiring = True
        if not self._requests:
            self._transport.close()
