"""/v1/events: the audit log."""

from typing import Any

from sidecar.core.fields import Name, TimeIn, TimeOut
from sidecar.core.records import Event, EventType
from sidecar.store.events import EventFilter
from sidecar.web.api.keys import Paged
from sidecar.web.http.answers import Shape
from sidecar.web.http.routing import Call
from sidecar.web.http.streams import Streamed, streamed_list


class EventQuery(Paged):
    key_id: Name | None = None
    user_id: Name | None = None
    event: EventType | None = None
    since: TimeIn | None = None


class ActorView(Shape):
    type: str
    id: str | None


class EventView(Shape):
    id: str
    at: TimeOut
    event: str
    tenant_id: str | None
    key_id: str | None
    user_id: str | None
    actor: ActorView | None = None
    details: dict[str, Any]


class EventPage(Shape):
    data: list[EventView]
    next_cursor: str | None


def _view(event: Event) -> EventView:
    view = EventView.model_validate(event)
    view.actor = ActorView(type=event.actor_type, id=event.actor_id) if event.actor_type else None
    return view


async def page(call: Call, query: EventQuery) -> Streamed[EventPage]:
    """Read the audit log, newest first."""
    wanted = EventFilter(**query.model_dump(exclude={"limit", "cursor"}))
    found = await call.services.audit_log.listing(call.actor, wanted, query.limit, query.cursor)
    return streamed_list(found, _view, paged=True)
