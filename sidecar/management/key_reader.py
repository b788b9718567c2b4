"""Looking at keys."""

import base64
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from sidecar.clock import Clock
from sidecar.core.errors import Code, Refused, bad_request, refusal
from sidecar.core.fields import is_name
from sidecar.core.limits import FOREVER, Limit, window_around
from sidecar.core.principals import Actor
from sidecar.core.records import Key
from sidecar.core.times import DAY, HOUR
from sidecar.management.permissions import Standing, standing_in
from sidecar.store import keys, limits, usage
from sidecar.store.database import Database, Queries
from sidecar.store.keys import KeyFilter

ANY_KEY = KeyFilter()
_FULL_PAGE = 1000


@dataclass(frozen=True)
class KeyUsage:
    key: Key
    hours: dict[int, dict[str, int]]
    limits: list[tuple[Limit, int, int | None]]  # with what remains, and when it resets


def own_keys(actor: Actor, tenant_id: str | None) -> KeyFilter:
    """The operator has no personal keys, and gets anyone's."""
    return KeyFilter(tenant_id=tenant_id, personal=True, user_id=None if actor.is_operator else actor.id)


async def _narrowed(queries: Queries, actor: Actor, wanted: KeyFilter) -> Standing:
    standing = await standing_in(queries, actor, wanted.tenant_id)
    if wanted.personal is False:
        standing.require_tenant_admin()
    return standing


async def visible_key(queries: Queries, actor: Actor, key_id: str, among: KeyFilter) -> tuple[Key, Standing]:
    """A key that the actor may not see is not found, exactly like one that does not exist."""
    key = await keys.get(queries, key_id)
    standing = None
    if among.tenant_id or actor.picked_tenant or actor.is_operator or len(actor.memberships) < 2:
        standing = await _narrowed(queries, actor, among)
    elif key and key.tenant_id in actor.memberships:  # the key itself picks the tenant
        standing = await standing_in(queries, actor, key.tenant_id)
    if key and standing and standing.sees(key):
        fits = among.personal in (None, key.user_id is not None) and among.user_id in (None, key.user_id)
        if fits:
            return key, standing
    raise refusal(Code.NOT_FOUND, "API key not found")


def _cursor(key: Key) -> str:
    return base64.urlsafe_b64encode(f"{key.created_at}:{key.id}".encode()).decode().rstrip("=")


def _position(cursor: str) -> tuple[int, str]:
    with suppress(ValueError):
        created_at, _, key_id = base64.urlsafe_b64decode(cursor + "==").decode().partition(":")
        if 0 <= int(created_at) < FOREVER and is_name(key_id):
            return int(created_at), key_id
    raise bad_request("cursor", "is not the nextCursor of an earlier page")


class KeyReader:
    def __init__(self, db: Database, clock: Clock) -> None:
        self._db = db
        self._clock = clock

    async def get(self, actor: Actor, key_id: str, among: KeyFilter = ANY_KEY) -> Key:
        return (await visible_key(self._db.reads, actor, key_id, among))[0]

    async def page(
        self, actor: Actor, wanted: KeyFilter, limit: int, cursor: str | None = None
    ) -> tuple[Sequence[Key], str | None]:
        before = None if cursor is None else _position(cursor)
        standing = await _narrowed(self._db.reads, actor, wanted)
        if standing.only_user and wanted.user_id not in (None, standing.only_user):
            return [], None
        wanted = replace(wanted, tenant_id=standing.tenant_id, user_id=standing.only_user or wanted.user_id)
        # A search reads rows until its page is full, which takes a while in a large store.
        lane = self._db.reads
        if wanted.search or wanted.status:
            await keys.get(lane, "")  # but a store that is down is still found out in the usual time
            lane = self._db.slow
        found = await keys.page(lane, wanted, self._clock.now(), limit + 1, before)
        return found[:limit], _cursor(found[limit - 1]) if len(found) > limit else None

    async def every(self, actor: Actor, wanted: KeyFilter) -> list[Key]:
        found, cursor = await self.page(actor, wanted, _FULL_PAGE)
        every = list(found)
        while cursor:
            found, cursor = await self.page(actor, wanted, _FULL_PAGE, cursor)
            every += found
        return every

    async def personal(self, actor: Actor, tenant_id: str | None) -> list[Key]:
        """A user's own keys, in one tenant or in all that they are in good standing with."""
        wanted = own_keys(actor, tenant_id)
        if tenant_id or actor.picked_tenant or len(actor.memberships) < 2:
            return await self.every(actor, wanted)
        found = []
        for tenant in actor.memberships:
            with suppress(Refused):
                found += await self.every(actor, replace(wanted, tenant_id=tenant))
        return sorted(found, key=lambda key: (key.created_at, key.id), reverse=True)

    async def usage(self, actor: Actor, key_id: str, since: int | None = None, among: KeyFilter = ANY_KEY) -> KeyUsage:
        """By default, of the last 30 days. What remains of a limit leaves out the slices that processes hold."""
        key = await self.get(actor, key_id, among)
        now = self._clock.now()
        since = now - 30 * DAY if since is None else since
        hours = await usage.by_hour(self._db.reads, key.id, since - since % HOUR)
        drawn = await limits.drawn_now(self._db.reads, key.id, now) if key.limits else {}
        standings = []
        for limit in key.limits:
            ends_at = window_around(limit.window, now)[1]
            remaining = max(limit.limit - drawn.get(limit.window, 0), 0)
            standings.append((limit, remaining, None if ends_at == FOREVER else ends_at))
        return KeyUsage(key, hours, standings)
