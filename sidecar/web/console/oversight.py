"""The audit log, suspensions, the fleet, and why a key is refused."""

from typing import Literal

from sidecar.core.addresses import parse_address
from sidecar.core.credentials import Kind, bearer
from sidecar.core.decision import Facts
from sidecar.core.fields import Model, Name
from sidecar.core.principals import Principal
from sidecar.core.records import EventType
from sidecar.core.times import parse_duration
from sidecar.management.permissions import require_principal
from sidecar.store.events import EventFilter
from sidecar.web.console import notices, wording
from sidecar.web.console.key_form import Typed, words
from sidecar.web.console.links import PAGE_SIZE, Paged
from sidecar.web.console.pages import go_to, page
from sidecar.web.http.answers import Answer
from sidecar.web.http.routing import Call

_KINDS = [(kind.value, wording.event_name(kind)) for kind in EventType]


class EventSearch(Paged):
    key: Name | None = None
    event: EventType | None = None
    within: Literal["1h", "24h", "7d", "30d"] | None = None


class SuspensionForm(Model):
    tenant_id: Name
    user_id: Name | None = None
    suspended: bool


async def events(call: Call, query: EventSearch) -> Answer:
    tenant, since = query.tenant_for(call), call.now - parse_duration(query.within) if query.within else None
    wanted = EventFilter(tenant_id=tenant, key_id=query.key, event=query.event, since=since)
    found, cursor = await (await call.services.audit_log.listing(call.actor, wanted, PAGE_SIZE, query.cursor)).whole()
    return page(call, "events", tenant, events=found, kinds=_KINDS, query=query, pages=query.neighbours(cursor))


async def suspensions(call: Call, query: Paged) -> Answer:
    tenant = query.tenant_for(call)
    found, cursor = await call.services.suspensions.page(call.actor, tenant, PAGE_SIZE, query.cursor)
    return page(call, "suspensions", tenant, suspensions=found, pages=query.neighbours(cursor))


async def set_suspended(call: Call, form: SuspensionForm) -> Answer:
    tenant, user = form.tenant_id, form.user_id
    if form.suspended:  # an id pasted with a blank would suspend nobody, and look done
        tenant, user = tenant.strip() or tenant, user and (user.strip() or user)
    propagation = await call.services.suspensions.set(call.actor, tenant, user, form.suspended)
    notices.leave(call, "suspended" if form.suspended else "resumed", propagation)
    return go_to(call, "suspensions", tenant=None if call.actor.is_operator else tenant)


async def fleet(call: Call) -> Answer:
    return page(call, "fleet", fleet=await call.services.operations.status(call.actor))


async def explain_page(call: Call) -> Answer:
    require_principal(call.actor, Principal.ADMIN)
    return page(call, "explain", found=None, problems=[])


async def explain(call: Call, form: Typed) -> Answer:
    require_principal(call.actor, Principal.ADMIN)
    typed = {name: value.strip() for name, value in form.root.items() if value.strip()}
    secret = typed.pop("secret", "")  # never sent back
    address = parse_address(typed.get("ip"))
    problems = [] if secret else ["Paste a key or token."]
    if address is None and "ip" in typed:
        problems.append("The client address must be one IP address, like 203.0.113.7.")
    if problems:
        return page(call, "explain", status=400, found=None, typed=typed, problems=problems)
    credential = (Kind.TOKEN if bearer(secret)[0] is Kind.TOKEN else Kind.KEY, secret)
    scopes = words(typed.get("scopes", ""))
    facts = Facts(address, scopes=scopes, tenant_id=typed.get("tenantId"), adapter=typed.get("adapter"))
    return page(
        call, "explain", found=await call.services.explainer.explain(call.actor, credential, facts), typed=typed
    )
