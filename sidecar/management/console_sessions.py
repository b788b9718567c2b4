"""Signing in to the console: single-use links, the sessions that they open, and forms that work only once."""

import hmac
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Self

from pydantic import Field, model_validator

from sidecar.clock import Clock
from sidecar.core.errors import Code, Refused, refusal
from sidecar.core.fields import Model, Name
from sidecar.core.keyformat import digest_of
from sidecar.core.principals import OPERATOR, Actor, Principal
from sidecar.core.times import DAY, HOUR, MINUTE
from sidecar.management.permissions import Standing, require_principal, standing_in
from sidecar.store import console_tickets as tickets
from sidecar.store.console_tickets import Ticket
from sidecar.store.database import Database
from sidecar.store.driver import Queries
from sidecar.tokens.users import Users

SESSION_LASTS = HOUR
_MARK = 16  # hex digits
_LASTS = {Ticket.LINK: 5 * MINUTE, Ticket.SESSION: SESSION_LASTS, Ticket.FORM: 30 * DAY}


class TenantRole(Model):
    id: Name
    role: Name = "member"
    slug: Name | None = Field(None, description="Shown in place of the id")


class Guest(Model):
    """Whom a link signs in: a user, or with no fields at all the operator."""

    user_id: Name | None = None
    name: Name | None = None
    tenants: list[TenantRole] = Field([], max_length=1000, fail_fast=True)

    @model_validator(mode="after")
    def _whole_user(self) -> Self:
        # Even `{"userId": null}`: an application that has lost its user's id must not get the operator's link.
        if self.model_fields_set and not (self.user_id and self.tenants):
            raise ValueError("a user's link needs userId and at least one of tenants; the operator's takes no fields")
        if len({tenant.id for tenant in self.tenants}) < len(self.tenants):
            raise ValueError("tenants names one tenant twice")
        return self


class SentBefore(Exception):
    """The form has been acted on already."""


class ConsoleSessions:
    def __init__(self, db: Database, users: Users, admin_token: str, clock: Clock) -> None:
        self._db = db
        self._users = users
        self._admin_digest = digest_of(admin_token)
        self._clock = clock

    def _id(self, kind: Ticket, secret: str) -> str:
        """Keyed by the admin token, so that changing it ends every link and session."""
        return hmac.digest(self._admin_digest, f"console {kind}:{secret}".encode(), "sha256").hex()

    def _signed(self, kind: Ticket, nonce: str) -> str:
        return nonce + self._id(kind, f"mark:{nonce}")[:_MARK]

    def _is_ours(self, kind: Ticket, secret: str) -> bool:
        """Asked before the store is, so that strangers cannot keep it from changes by making secrets up."""
        return hmac.compare_digest(secret.encode(), self._signed(kind, secret[:-_MARK]).encode())

    async def _holder(self, kind: Ticket, secret: str) -> str | None:
        if not self._is_ours(kind, secret):
            return None
        return await tickets.holder_of(self._db.reads, self._id(kind, secret), self._clock.now())

    async def _issue(self, tx: Queries, kind: Ticket, holder: str) -> tuple[str, int]:
        secret, expires_at = self._signed(kind, secrets.token_urlsafe(32)), self._clock.now() + _LASTS[kind]
        await tickets.insert(tx, self._id(kind, secret), kind, holder, expires_at)
        return secret, expires_at

    async def new_link(self, actor: Actor, guest: Guest) -> tuple[str, int]:
        """Its secret, and when it expires."""
        require_principal(actor, Principal.ADMIN)
        return await self._issue(self._db.writes, Ticket.LINK, guest.model_dump_json(exclude_unset=True))

    async def open_by_link(self, secret: str) -> str:
        if await self._holder(Ticket.LINK, secret) is not None:
            async with self._db.writes.transaction() as tx:
                if (holder := await tickets.take(tx, self._id(Ticket.LINK, secret), self._clock.now())) is not None:
                    return (await self._issue(tx, Ticket.SESSION, holder))[0]
        raise refusal(Code.INVALID_KEY, "This link has been used or has expired. Ask for a new one.")

    async def open_by_token(self, token: str) -> str:
        if not hmac.compare_digest(digest_of(token), self._admin_digest):
            raise refusal(Code.INVALID_KEY, "That is not the admin token.")
        return (await self._issue(self._db.writes, Ticket.SESSION, "{}"))[0]

    async def actor_of(self, session: str) -> Actor | None:
        """Read from the store every time, so that a session ends on all replicas at once."""
        holder = await self._holder(Ticket.SESSION, session)
        if holder is None:
            return None
        guest = Guest.model_validate_json(holder)
        if guest.user_id is None:
            return OPERATOR
        memberships = {each.id: self._users.membership(each.id, each.role, each.slug) for each in guest.tenants}
        return Actor(Principal.USER, guest.user_id, guest.name, memberships)

    async def end(self, session: str) -> None:
        if await self._holder(Ticket.SESSION, session) is not None:
            await tickets.take(self._db.writes, self._id(Ticket.SESSION, session), self._clock.now())

    async def standing(self, actor: Actor, tenant_id: str | None) -> Standing:
        """What a page should offer. Each operation still authorises for itself."""
        return await standing_in(self._db.reads, actor, tenant_id)

    @asynccontextmanager
    async def once(self, form_id: str) -> AsyncIterator[None]:
        """Raises SentBefore. A refusal frees the form again; an outage does not, as the write may have committed."""
        ticket_id, now = digest_of(f"form:{form_id}").hex(), self._clock.now()
        if not await tickets.insert(self._db.writes, ticket_id, Ticket.FORM, "", now + _LASTS[Ticket.FORM]):
            raise SentBefore
        try:
            yield
        except Refused:
            await tickets.take(self._db.writes, ticket_id, now)
            raise
