"""Lists that are read a piece at a time, so that a long one takes little memory and holds nobody up."""

from collections.abc import AsyncIterator, Callable, Sequence
from typing import Generic, TypeVar

T = TypeVar("T")


class Listing(Generic[T]):
    """Up to `limit` items. Once they have been read, `next_cursor` says where the rest begin."""

    def __init__(self, pieces: AsyncIterator[Sequence[T]], limit: int | None, cursor_of: Callable[[T], str]) -> None:
        self._pieces = pieces
        self._limit = limit
        self._cursor_of = cursor_of
        self.next_cursor: str | None = None

    async def __aiter__(self) -> AsyncIterator[Sequence[T]]:
        room, cursor = self._limit, None
        async for piece in self._pieces:
            if fitting := piece[:room]:
                cursor = self._cursor_of(fitting[-1])
                yield fitting
            if room is not None and (room := room - len(piece)) < 0:
                self.next_cursor = cursor
                return

    async def whole(self, weigh: Callable[[T], int] | None = None, most: int = 0) -> tuple[list[T], str | None]:
        """For a short page. With `weigh`, it ends early once its items weigh more than `most`."""
        items: list[T] = []
        async for piece in self:
            if weigh and sum(map(weigh, items)) > most:
                return items, self._cursor_of(items[-1])
            items += piece
        return items, self.next_cursor
