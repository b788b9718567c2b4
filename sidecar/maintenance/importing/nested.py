"""Rows from records of any shape: out of the object around them, and opened along the paths that --map names."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sidecar.maintenance.importing.columns import Columns
from sidecar.maintenance.importing.records import Document, SourceRow, as_cell, plain, unpacked
from sidecar.maintenance.importing.report import Problem, Unreadable

_Cells = list[tuple[str, Any]]
NOT_AN_OBJECT = "expected an object, with a field for each column"


def _unwrapped(document: Document, columns: Columns, lists_read: set[str]) -> list[Any]:
    """The records of an answer like {"data": [...]}, or else the value itself."""
    value = document.value
    if not isinstance(value, dict) or columns.score(tuple(value)):
        return [value]
    lists = {name: item for name, item in value.items() if isinstance(item, list)}
    known = [n for n, items in lists.items() if items and isinstance(items[0], dict) and columns.score(tuple(items[0]))]
    found = known or [name for name in lists if name in lists_read]
    if len(found) == 1 and lists_read <= set(found):
        lists_read.update(found)
        return lists[found[0]]
    return [] if document.is_piece and not found else [value]


def rows_of(read: Iterable[Document | SourceRow | Problem], columns: Columns) -> Iterator[SourceRow | Problem]:
    number, lists_read, in_pieces = 0, set[str](), False
    names: tuple[str, ...] | None = None
    for document in read:
        if not isinstance(document, Document):
            yield document
            continue
        value, in_pieces = document.value, in_pieces or document.is_piece
        is_like_the_last = isinstance(value, dict) and tuple(value) == names and not lists_read
        for record in [value] if is_like_the_last else _unwrapped(document, columns, lists_read):
            number += 1
            line = getattr(record, "line", document.line)
            if isinstance(record, dict):
                names = tuple(record)
                yield SourceRow(line, number, names, [as_cell(cell) for cell in record.values()])
            else:
                yield Problem(line, number, None, NOT_AN_OBJECT)
    if in_pieces and not number:
        raise Unreadable(None, "no list in the file has a field for the key: name it with --map PATH=hashedKey")


def _opened(cells: _Cells, paths: Sequence[str], key_path: str) -> Iterator[_Cells]:
    """A list on the way to the key makes a row of each of its objects."""
    for at, (name, cell) in enumerate(cells):
        start = f"{name.casefold()}."
        if not any(path.startswith(start) for path in paths):
            continue
        value, leads_to_key = unpacked(cell), key_path.startswith(start)
        others = cells[:at] + cells[at + 1 :]
        if leads_to_key and isinstance(value, list):
            others = [each for each in others if plain(each[0].rpartition(".")[2]) != "id" or each[0] in paths]
        elif isinstance(value, list) and len(value) > 1:
            continue
        items = value if isinstance(value, list) else [value]
        if (items or leads_to_key) and all(isinstance(item, dict) for item in items):
            for item in items:
                inner = [(f"{name}.{own}", as_cell(cell)) for own, cell in item.items()]
                yield from _opened(others + inner, paths, key_path)
            return
    yield cells


def opened(rows: Iterable[SourceRow | Problem], columns: Columns) -> Iterator[SourceRow | Problem]:
    paths = [form for path in columns.mapped if "." in path for form in (path, path.casefold())]
    for row in rows:
        if isinstance(row, Problem) or row.cells is None or row.fields:
            yield row
            continue
        for cells in _opened(list(zip(row.names, row.cells, strict=True)), paths, columns.key_path.casefold()):
            yield row._replace(names=tuple(name for name, _ in cells), cells=[cell for _, cell in cells])


def path_to_key(cells: Iterable[tuple[str, Any]], columns: Columns, depth: int = 0) -> str | None:
    """Where in a record the key seems to be, for advice."""
    for name, cell in cells:
        if depth and isinstance(cell, str) and columns.score([name]):
            return name
        inner = cell[0] if isinstance(cell, list) and cell else cell
        if depth < 6 and isinstance(inner, dict) and (rest := path_to_key(inner.items(), columns, depth + 1)):
            return f"{name}.{rest}" if len(name) < 20 else None  # a long name may itself be a key
    return None
