"""Finds the figures to charge in an answer as it passes: JSON, JSON lines or server-sent events, in bounded memory."""

import json
import math
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any

import ijson

from sidecar.core.limits import MAX_AMOUNT

_HELD = 256 * 1024  # a longer document is parsed as it comes, by a stricter parser
_LONGEST_STRING = 1024
_LINE_END = re.compile(rb"\r\n|\n|\r")
_NEXT_VALUE = re.compile(r"\S").search
_decode = json.JSONDecoder(strict=False).raw_decode


class _Sink:
    def __init__(self, send: Callable[[Any], None]) -> None:
        self.send = send


class _Shortener:
    """Empties a long string that spans pieces, such as an image: the parser would hold all of it, and read it anew."""

    def __init__(self) -> None:
        self._rest, self._skipping = b"", False

    def feed(self, data: bytes) -> bytes:
        data = (self._rest + data).replace(b"\\\\", b"__").replace(b'\\"', b"__")
        escape = b"\\" * data.endswith(b"\\")
        if self._skipping:
            _, closed, data = data.partition(b'"')
            if not closed:
                self._rest = escape
                return b""
            data, self._skipping = b'""' + data, False
        whole = data.rindex(b'"') if data.count(b'"') % 2 else len(data)
        self._skipping = len(data) - whole > _LONGEST_STRING
        self._rest = escape if self._skipping else data[whole:]
        return data[:whole]


class _Document:
    """One JSON value, or several in a row. The items of an array count as values."""

    def __init__(self, paths: Collection[str], found: dict[str, int]) -> None:
        self._paths, self._found = paths, found
        self._held, self._shortener = bytearray(), _Shortener()
        self._parsers: list[Any] | None = None

    def _note(self, path: str, value: Any) -> None:
        if type(value) in (int, float) and 0 <= value < math.inf:
            self._found[path] = min(math.ceil(value), MAX_AMOUNT)

    def feed(self, data: bytes) -> None:
        if self._parsers is None:
            self._held += data
            if len(self._held) <= _HELD:
                return
            data, self._held = bytes(self._held), bytearray()
            within = "item." * data.lstrip().startswith(b"[")
            options = {"multiple_values": True, "use_float": True}
            self._parsers = [
                ijson.items_coro(_Sink(partial(self._note, p)), within + p, **options) for p in self._paths
            ]
        data = self._shortener.feed(data)
        for parser in list(self._parsers) if data else ():
            try:
                parser.send(data)
            except (ijson.JSONError, ValueError, OverflowError):
                self._parsers.remove(parser)

    def _search(self, value: Any) -> None:
        for path in self._paths:
            found = value
            for step in path.split("."):
                found = found.get(step) if isinstance(found, dict) else None
            self._note(path, found)

    def end(self) -> None:
        for parser in self._parsers or ():
            with suppress(ijson.JSONError, ValueError, OverflowError):
                parser.close()
        if any(path.rpartition(".")[2].encode() in self._held for path in self._paths):
            text, at = self._held.decode("utf-8-sig", "replace"), 0
            while start := _NEXT_VALUE(text, at):
                try:
                    value, at = _decode(text, start.start())
                except (ValueError, RecursionError):
                    at = text.find("\n", start.start()) + 1 or len(text)
                else:
                    for item in value if isinstance(value, list) else [value]:
                        self._search(item)
        self._held, self._parsers, self._shortener = bytearray(), None, _Shortener()


class _Events:
    """The data of each event is a document."""

    def __init__(self, document: _Document) -> None:
        self._document = document
        self._start = b""  # of the present line, as far as it takes to tell its field
        self._after_return = False

    def _part_of_line(self, part: bytes) -> None:
        taken = max(len(b"data:") - len(self._start), 0)
        self._start += part[:taken]
        if self._start == b"data:":
            self._document.feed(part[taken:])

    def feed(self, data: bytes) -> None:
        *lines, rest = _LINE_END.split(data.removeprefix(b"\n") if self._after_return else data)
        self._after_return = data.endswith(b"\r")
        for line in lines:
            self._part_of_line(line + b"\n" * bool(line or self._start))
            if not self._start:
                self._document.end()
            self._start = b""
        self._part_of_line(rest)


class Figures:
    """`found` has the last value seen at each path. The form is told from the body, since servers mislabel it."""

    def __init__(self, paths: Collection[str]) -> None:
        self.found: dict[str, int] = {}
        self._document = _Document(paths, self.found)
        self._reader: _Document | _Events | None = None

    def feed(self, data: bytes) -> None:
        if self._reader is None:
            if not (data := data.lstrip(b"\xef\xbb\xbf \t\r\n")):
                return
            self._reader = self._document if data.startswith((b"{", b"[")) else _Events(self._document)
        if data:
            self._reader.feed(data)

    def end(self) -> None:
        self._document.end()
