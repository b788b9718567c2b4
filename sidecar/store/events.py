"""The audit log."""

import json
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass
from operator import attrgetter

from sidecar.core.ids import first_id_at
from sidecar.core.records import Event
from sidecar.store import scans
from sidecar.store.driver import Queries, Row, as_rows
from sidecar.store.json_columns import SPOILT, read_object

ID_PREFIX = "evt"
_NAMES = ("id", "at", "event", "tenant_id", "key_id", "user_id", "actor_type", "actor_id")
_values = attrgetter(*_NAMES)
_INDEXED = (("key_id",), ("tenant_id", "user_id"), ("tenant_id",), ("event",))
_EVENTS_PER_PIECE = 100
# In ASCII, which a database of any encoding holds: details are whatever a client sent.
_as_ascii = json.JSONEncoder(separators=(",", ":")).encode


@dataclass(frozen=True, kw_only=True)
class EventFilter:
    tenant_id: str | None = None
    key_id: str | None = None
    user_id: str | None = None
    event: str | None = None
    since: int | None = None


async def insert(tx: Queries, events: Iterable[Event]) -> None:
    await tx.fetch(
        """INSERT INTO sidecar.events SELECT * FROM ROWS($1: id TEXT, at BIGINT, event TEXT, tenant_id TEXT,
           key_id TEXT, user_id TEXT, actor_type TEXT, actor_id TEXT, details TEXT) AS r""",
        as_rows((*_values(event), _as_ascii(event.details)) for event in events),
    )


def _event(row: Row) -> Event:
    try:
        details = read_object(row[-1])
    except SPOILT:
        details = {"damaged": True}
    return Event(**dict(zip(_NAMES, row, strict=False)), details=details)


async def pieces(
    queries: Queries, wanted: EventFilter, expected: int, before: str | None = None
) -> AsyncIterator[list[Event]]:
    """Newest first, a few at a time."""
    given = {name: value for name in _NAMES[2:6] if (value := getattr(wanted, name)) is not None}
    narrowest = next((names for names in _INDEXED if given.keys() >= set(names)), ())
    indexed: list[scans.Piece] = [(f"{name} = ?", given.pop(name)) for name in narrowest]
    indexed.append(("id >= ?", None if wanted.since is None else first_id_at(ID_PREFIX, wanted.since)))
    filters = [(f"{name} || '' = ?", value) for name, value in given.items()]  # so that no other index is chosen
    scan = ("sidecar.events", ("id",), ", ".join((*_NAMES[1:], "details")), indexed, filters)
    async for rows in scans.newest_first(queries, *scan, [before], min(expected, _EVENTS_PER_PIECE)):
        yield list(map(_event, rows))
