"""From the bytes of an export to its keys. It needs no store, and raises nothing for a bad file."""

import io
from collections.abc import Iterator

from cachetools import LRUCache

from sidecar.maintenance.importing import delimited, json_rows
from sidecar.maintenance.importing.columns import Columns, Layout
from sidecar.maintenance.importing.decoding import Text
from sidecar.maintenance.importing.options import Options
from sidecar.maintenance.importing.report import Problem, Report, Unreadable
from sidecar.maintenance.importing.rows import Entry, RowReader


def _entries(text: Text, options: Options, now: int, report: Report) -> Iterator[Entry]:
    start = text.read(1 << 16)
    if not start.strip():
        raise Unreadable(None, "the file is empty, or starts with nothing but blanks")
    columns, reader = Columns(options.mappings, report.ignored), RowReader(options, now, report)
    layouts: LRUCache[tuple[str, ...], Layout] = LRUCache(256)  # in JSON, each record has its own fields
    names = layout = None
    for row in (json_rows if start.lstrip()[0] in "[{" else delimited).rows_of(text, start, columns.score):
        if isinstance(row, Problem):
            report.rows += 1
            report.add(row)
            continue
        if layout is None or row.names != names:
            names = row.names
            layouts[names] = layout = layouts.get(names) or columns.layout(row)
        if row.cells is not None:
            report.rows += 1
            if entry := reader.read(row, row.cells, layout):
                yield entry
    for column in columns.never_seen:
        report.add(Problem(None, None, None, f"--map names the column {column}, which the file does not have"))


def read_entries(file: io.BufferedReader, options: Options, now: int, report: Report) -> Iterator[Entry]:
    """The good rows. What is wrong with the others goes into the report."""
    text = None
    try:
        text = Text(file, options.encoding)
        yield from _entries(text, options, now, report)
    except Unreadable as error:
        report.add(error.problem)
    except OSError as error:
        report.add(Problem(None, None, None, f"cannot read the file: {error.strerror}"))
    finally:
        if text:
            text.release()
