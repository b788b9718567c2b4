"""The audit log: writing a change's event, and reading events back."""

import re
from dataclasses import replace
from typing import Any

from pydantic.alias_generators import to_camel

from sidecar.core.errors import bad_request
from sidecar.core.ids import new_id
from sidecar.core.principals import Actor
from sidecar.core.records import Event, EventType, Key
from sidecar.core.tenants import Plan, Tenant
from sidecar.management.listing import Listing
from sidecar.management.permissions import standing_in
from sidecar.store import events
from sidecar.store.database import Database
from sidecar.store.driver import Queries
from sidecar.store.events import EventFilter


async def record(
    tx: Queries,
    event: EventType,
    actor: Actor,
    now: int,
    details: dict[str, Any],
    tenant_id: str | None = None,
    user_id: str | None = None,
    key_id: str | None = None,
) -> None:
    """Call in the change's own transaction."""
    entry = Event(
        id=new_id(events.ID_PREFIX, now),
        at=now,
        event=event,
        tenant_id=tenant_id,
        key_id=key_id,
        user_id=user_id,
        actor_type=actor.principal,
        actor_id=actor.id,
        details=details,
    )
    await events.insert(tx, [entry])


async def record_for(tx: Queries, event: EventType, actor: Actor, now: int, key: Key, **details: Any) -> None:
    details = {"name": key.name, "display": key.display, **details}
    await record(tx, event, actor, now, details, key.tenant_id, key.user_id, key.id)


def differences(before: Plan | Tenant, after: Plan | Tenant) -> dict[str, Any]:
    """The `fields` that changed, with their new values. Never that of `metadata`, which no user may see."""
    old, new = before.shown(), after.shown()
    changed = [name for name in new if new[name] != old[name] or (name in before.damaged) != (name in after.damaged)]
    values = {to_camel(name): new[name] for name in changed if name != "metadata"}
    return {"fields": list(map(to_camel, changed)), **values}


class AuditLog:
    def __init__(self, db: Database) -> None:
        self._db = db

    async def listing(self, actor: Actor, wanted: EventFilter, limit: int, cursor: str | None = None) -> Listing[Event]:
        if cursor is not None and not re.fullmatch(rf"{events.ID_PREFIX}_[0-9a-f]{{1,64}}", cursor):
            raise bad_request("cursor", "is not the nextCursor of an earlier page")
        standing = await standing_in(self._db.reads, actor, wanted.tenant_id)
        wanted = replace(wanted, tenant_id=standing.tenant_id, user_id=standing.only_user or wanted.user_id)
        return Listing(events.pieces(self._db.reads, wanted, limit + 1, cursor), limit, lambda event: event.id)
