"""Laying text out in columns. On a terminal a table fits its width; in a pipe, a record is one whole line."""

import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence

from rich.cells import cell_len, chop_cells

_TIME = re.compile(r"([0-9-]{10})T([0-9]{2}:[0-9]{2}):[0-9.]+Z")
_GAP = 2
_NARROWEST = 12
_NEVER_CUT = ("ID", "KEY", "PROCESS", "EVENT")  # people copy these, or tell rows apart by them
_Rows = Sequence[Sequence[str]]


def room() -> int | None:
    is_set = os.environ.get("COLUMNS", "").isdigit()
    return max(shutil.get_terminal_size().columns, 40) if is_set or sys.stdout.isatty() else None


def _widths(rows: _Rows) -> list[int]:
    return [max(map(cell_len, column)) for column in zip(*rows, strict=True)]


def _span(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _line(cells: Sequence[str], widths: Sequence[int]) -> str:
    padded = (cell + " " * (width - cell_len(cell)) for cell, width in zip(cells, widths, strict=False))
    return (" " * _GAP).join(padded).rstrip()


def _wrapped(words: Sequence[str], width: int, gap: str = " ") -> list[str]:
    lines = [""]
    for word in words:
        if cell_len(joined := f"{lines[-1]}{gap}{word}" if lines[-1] else word) <= width:
            lines[-1] = joined
        else:
            lines[len(lines) - (not lines[-1]) :] = chop_cells(word, width)
    return lines


def of_fields(rows: _Rows, width: int | None) -> Iterator[str]:
    widths = _widths(rows)
    for name, value in rows:
        for n, part in enumerate(_wrapped(value.split(" "), width - widths[0] - _GAP) if width else [value]):
            yield _line(["" if n else name, part], widths)


def of_records(headings: Sequence[str], rows: _Rows, width: int | None) -> Iterator[str]:
    """Where there is too little room, long cells wrap, and the last columns move to a line below their record."""
    if width is None or _span(_widths([headings, *rows])) <= width:
        widths = _widths([headings, *rows])
        yield from (_line(row, widths) for row in (headings, *rows))
        return
    rows = [[_TIME.sub(r"\1 \2", cell) if _TIME.fullmatch(cell) else cell for cell in row] for row in rows]
    wanted = _widths([headings, *rows])
    least = [
        w if h in _NEVER_CUT or w <= 16 else max(_NARROWEST, len(h)) for h, w in zip(headings, wanted, strict=True)
    ]
    kept = max(count for count in range(1, len(least) + 1) if count == 1 or _span(least[:count]) <= width)
    widths = wanted[:kept]
    while _span(widths) > width and (loose := [n for n in range(kept) if widths[n] > least[n]]):
        widths[max(loose, key=widths.__getitem__)] -= 1
    yield _line(headings, widths)
    for row in rows:
        parts = [_wrapped(cell.split(" "), most) for cell, most in zip(row, widths, strict=False)]
        for n in range(max(map(len, parts))):
            yield _line([lines[n] if n < len(lines) else "" for lines in parts], widths)
        if rest := [f"{h.lower()}: {cell}" for h, cell in zip(headings[kept:], row[kept:], strict=True) if cell != "-"]:
            yield from (" " * _GAP + line for line in _wrapped(rest, width - _GAP, " " * _GAP))
