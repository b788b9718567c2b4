"""Who is calling a management or job route."""

from collections.abc import Sequence
from dataclasses import replace

from sidecar.clock import Clock
from sidecar.core.credentials import Credential, Kind
from sidecar.core.decision import Facts, decide
from sidecar.core.errors import Denial, Refused
from sidecar.core.principals import OPERATOR, Actor, Principal
from sidecar.core.records import Record, Status
from sidecar.tokens.users import Login
from sidecar.verification.token_holders import TokenHolders
from sidecar.verification.verifier import Verifier


class Callers:
    def __init__(self, verifier: Verifier, tokens: TokenHolders, clock: Clock) -> None:
        self._verifier = verifier
        self._tokens = tokens
        self._clock = clock

    async def identify(
        self, credential: Credential, allowed: Sequence[Principal], address: int | None, picked_tenant: str | None
    ) -> Actor:
        """Raises Refused. A user's tenant, and with it any suspension, is judged by the operation that picks it."""
        facts = Facts(address, principals=allowed, picked_tenant=picked_tenant)
        seen = await self._tokens.read(credential[1]) if credential[0] in (Kind.TOKEN, Kind.COOKIE) else None
        login = seen.says if seen and isinstance(seen.says, Login) else None
        if login:
            user = Record(Principal.USER, Status.ACTIVE, expires_at=login.expires_at)
            outcome = decide(user, facts, self._clock.now())
        else:
            outcome, _ = await self._verifier.verify(credential, facts)
        if isinstance(outcome, Denial):
            raise Refused(outcome)
        if login:
            actor = login.actor
        else:
            actor = OPERATOR if outcome.principal is Principal.ADMIN else Actor(outcome.principal, outcome.principal)
        return replace(actor, picked_tenant=picked_tenant)
