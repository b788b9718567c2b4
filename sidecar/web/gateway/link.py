"""What the gateway needs of a client's connection, beyond ASGI. The server puts it in the scope as `link`."""

from collections.abc import AsyncIterator, Callable, Sequence
from typing import Protocol

from sidecar.web.http.answers import Header


class Link(Protocol):
    is_stopping: bool  # the server takes no more requests

    def is_gone(self) -> bool: ...

    def take_over(self, on_leave: Callable[[], None]) -> None:
        """For the present request. The caller now sets the time limits."""

    def whole_body(self) -> bytes | None:
        """If all of it is here."""

    def has_whole_request(self) -> bool: ...

    def body(self) -> AsyncIterator[bytes]:
        """Raises ConnectionError unless it ends properly."""

    def begin(self, status: int, reason: bytes, headers: Sequence[Header], length: int | None, has_body: bool) -> None:
        """The head goes out with the first `write`. A body with no `length` is framed by the connection."""

    def write(self, piece: bytes, more: bool) -> None:
        """Does nothing once the client has gone."""

    def is_backed_up(self) -> bool: ...

    async def drain(self) -> None: ...

    def switch(self, head: bytes) -> AsyncIterator[bytes]:
        """Sends this, and leaves HTTP. Gives what the client sends from now on, and `write` no longer frames."""

    def cut(self) -> None:
        """Ends the connection so that a part of an answer cannot pass for the whole."""
