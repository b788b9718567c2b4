"""JSON arrays and JSON Lines, one record at a time."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sidecar.maintenance.importing.columns import SourceRow
from sidecar.maintenance.importing.decoding import Text
from sidecar.maintenance.importing.report import Problem, Unreadable

_PIECE = 1 << 16
_LARGEST_RECORD = 8 << 20
_NOT_BLANK = re.compile(r"\S")
_MONGO = frozenset(("$oid", "$date", "$uuid", "$numberLong", "$numberInt", "$numberDouble", "$numberDecimal"))


class _RepeatedName(Exception):
    pass


def _object(pairs: list[tuple[str, Any]]) -> Any:
    if len(pairs) == 1 and pairs[0][0] in _MONGO:
        return pairs[0][1]
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise _RepeatedName
    return fields


# Numbers stay text, as in CSV, so that a long id loses no digits.
_decode = json.JSONDecoder(object_pairs_hook=_object, parse_int=str, parse_float=str, parse_constant=str).raw_decode


class _Scanner:
    def __init__(self, text: Text, start: str) -> None:
        self._text, self._buffer, self._at = text, start, 0
        self.line = 1

    def _move(self, to: int) -> None:
        self.line += self._buffer.count("\n", self._at, to)
        self._at = to

    def _read_more(self) -> bool:
        more = self._text.read(max(_PIECE, len(self._buffer) - self._at))
        if more:
            self._buffer, self._at = self._buffer[self._at :] + more, 0
        return bool(more)

    def peek(self) -> str:
        """The next character that is not blank; empty at the end."""
        while not (found := _NOT_BLANK.search(self._buffer, self._at)):
            self._move(len(self._buffer))
            if not self._read_more():
                return ""
        self._move(found.start())
        return found[0]

    def take(self, character: str) -> bool:
        if found := self.peek() == character:
            self._at += 1
        return found

    def value(self) -> Any:
        while True:
            try:
                value, end = _decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                line = self.line + self._buffer.count("\n", self._at, error.pos)
                too_large = len(self._buffer) - self._at > _LARGEST_RECORD
                if too_large or not self._read_more():
                    hint = ", or one object is larger than 8 MiB: export a plain array" if too_large else ""
                    raise Unreadable(line, f"not valid JSON ({error.msg.removesuffix(' at')}){hint}") from None
            except RecursionError:
                raise Unreadable(self.line, "the JSON is nested too deeply") from None
            except _RepeatedName:
                raise Unreadable(self.line, "an object has the same field twice") from None
            else:
                self._move(end)
                return value


def _values(scanner: _Scanner) -> Iterator[tuple[int, Any]]:
    while scanner.peek():
        if not scanner.take("["):
            yield scanner.line, scanner.value()
            continue
        while not scanner.take("]"):
            if not scanner.peek():
                raise Unreadable(scanner.line, "the JSON array is not closed: is the file cut short?")
            yield scanner.line, scanner.value()
            if not scanner.take(",") and scanner.peek() not in ("]", ""):
                raise Unreadable(scanner.line, "not valid JSON (expecting ',' or ']')")


def _unwrapped(value: Any, score: Callable[[Sequence[str]], int]) -> list[Any]:
    """The records of an answer like {"data": [...]}, or else the value itself."""
    if isinstance(value, dict) and not score(tuple(value)):
        lists = [item for item in value.values() if isinstance(item, list) and item and isinstance(item[0], dict)]
        if len(lists) == 1 and score(tuple(lists[0][0])):
            return lists[0]
    return [value]


def _cell(value: Any) -> Any:
    return (value.strip() or None) if isinstance(value, str) else value


def rows_of(text: Text, start: str, score: Callable[[Sequence[str]], int]) -> Iterator[SourceRow | Problem]:
    number = 0
    for line, value in _values(_Scanner(text, start)):
        for record in [value] if number else _unwrapped(value, score):
            number += 1
            if isinstance(record, dict):
                yield SourceRow(line, number, tuple(record), [_cell(cell) for cell in record.values()])
            else:
                yield Problem(line, number, None, "expected an object, with a field for each column")
