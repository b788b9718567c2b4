"""The only wiring: builds the objects, and owns their lifetime and background tasks."""

import asyncio
import logging
import os
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from sidecar import __version__
from sidecar.cache.changes import Changes
from sidecar.cache.follower import Follower
from sidecar.cache.lease import Lease
from sidecar.cache.records import RecordCache
from sidecar.clock import Clock
from sidecar.config.load import Config
from sidecar.core.errors import Unavailable
from sidecar.core.pepper import Peppers
from sidecar.management.audit import AuditLog
from sidecar.management.callers import Callers
from sidecar.management.console_sessions import ConsoleSessions
from sidecar.management.explainer import Explainer
from sidecar.management.key_reader import KeyReader
from sidecar.management.key_writer import KeyWriter
from sidecar.management.opening import as_setup_error, open_store
from sidecar.management.operations import Operations
from sidecar.management.self_service import SelfService
from sidecar.management.signing_keys import ensure_signing_key
from sidecar.management.suspensions import Suspensions
from sidecar.metering.limiter import Limiter
from sidecar.metering.usage import Usage
from sidecar.metrics import Metrics
from sidecar.store import fleet, signing
from sidecar.store.database import Database
from sidecar.tokens.issuer import Issuer
from sidecar.tokens.keyring import KeyRing
from sidecar.tokens.users import Users
from sidecar.verification.exchange import Exchange
from sidecar.verification.failure_guard import FailureGuard
from sidecar.verification.finder import Finder
from sidecar.verification.shared_keys import SharedKeys
from sidecar.verification.token_holders import TokenHolders
from sidecar.verification.verifier import Verifier
from sidecar.web.application import Application
from sidecar.web.http.services import Services

log = logging.getLogger(__name__)

Job = Callable[[], Awaitable[None]]


def new_process_id() -> str:
    return f"proc_{secrets.token_hex(8)}"


async def _keep_running(job: Job) -> None:
    while True:
        try:
            await job()
        except Exception:
            log.exception("a background task failed, and starts again")
        await asyncio.sleep(1)


@asynccontextmanager
async def _in_background(*jobs: Job) -> AsyncIterator[None]:
    tasks = [asyncio.create_task(_keep_running(job)) for job in jobs]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _join_fleet(follower: Follower) -> None:
    """A heartbeat has a short time limit, which a store that is busy with other starts can miss."""
    for _ in range(4):
        with suppress(Unavailable):
            return await follower.renew()
    return await follower.renew()


async def _open_issuer(config: Config, db: Database, peppers: Peppers, url: str, metrics: Metrics) -> Issuer:
    settings, legacy_key = config.settings, config.secrets.legacy
    await ensure_signing_key(db, peppers, settings.tokens.algorithm)
    name = settings.server.public_url or await signing.settle_issuer(db.slow, url)
    marks = [pepper.lookup(f"legacy key:{legacy_key}".encode())[:16] for pepper in peppers if legacy_key]
    return Issuer(KeyRing(db, peppers, settings.tokens), settings.tokens, name, marks, metrics)


@asynccontextmanager
async def open_app(
    config: Config,
    url: str,
    clock: Clock,
    metrics: Metrics,
    process_id: str | None = None,
) -> AsyncIterator[Application]:
    """`url` is the listener's. A `process_id` is taken over from a process that is dead, if there was one."""
    settings = config.settings
    async with open_store(config, metrics) as (db, peppers), AsyncExitStack() as stack:
        with as_setup_error(db):
            issuer = await _open_issuer(config, db, peppers, url, metrics)
            lease = Lease(clock.steady)
            cache = RecordCache(db, peppers, lease, metrics, settings.cache.max_keys)
            process = fleet.Process(
                *(process_id or new_process_id(), socket.gethostname(), os.getpid(), __version__),
                *(tuple(pepper.id for pepper in peppers), settings.cache.max_stale, clock.now()),
            )
            follower = Follower(db, cache, lease, process, clock, metrics, issuer.ring.reload)
            usage = Usage(db, clock, metrics)
            limiter = Limiter(db, clock, metrics, settings.cache.max_keys)
            for close in (usage.close, limiter.close, follower.leave):  # run last to first
                stack.push_async_callback(close)
            if process_id:
                await fleet.deregister(db.slow, process_id)
            await _join_fleet(follower)

        users = Users(settings.identity, clock)
        guard = FailureGuard(settings.tokens.failures_per_minute, clock)
        shared_keys = SharedKeys(config.secrets, settings.legacy.scopes or (), cache)
        holders = TokenHolders(issuer, users, cache, lease, shared_keys.legacy_scopes, clock)
        finder = Finder(cache, shared_keys, holders, guard)
        verifier = Verifier(finder, limiter, usage, clock)
        changes = Changes(db, settings.cache, clock, metrics)
        key_writer = KeyWriter(changes, peppers, settings.keys, clock)
        services = Services(
            settings=settings,
            public_url=settings.server.public_url or url,
            clock=clock,
            metrics=metrics,
            shared_keys=shared_keys,
            guard=guard,
            verifier=verifier,
            callers=Callers(verifier, holders, clock),
            explainer=Explainer(db, verifier),
            issuer=issuer,
            exchange=Exchange(verifier, issuer, lease, guard, usage, settings, clock),
            self_service=SelfService(db, finder, verifier, key_writer, guard, settings.keys.self_revoke),
            key_reader=KeyReader(db, clock),
            key_writer=key_writer,
            suspensions=Suspensions(db, changes, clock),
            console=ConsoleSessions(db, users, config.secrets.admin, clock),
            audit_log=AuditLog(db),
            operations=Operations(db, follower, settings.retention, clock),
        )

        jobs: list[Job] = [follower.run, lambda: db.driver.watch(follower.wake), usage.run, limiter.run]
        if users.provider:
            stack.push_async_callback(users.provider.close)
            jobs.append(users.provider.run)
        async with _in_background(*jobs, services.operations.run):
            yield Application(services)
