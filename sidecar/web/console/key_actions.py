"""The buttons of a key's page, and the one showing of a secret."""

import json
import shlex
from typing import Any, Literal

from sidecar.core.fields import Duration, Model, Name
from sidecar.core.times import DAY, format_duration, format_time
from sidecar.management.console_sessions import SentBefore
from sidecar.management.key_inputs import KeyEdit, Rotation
from sidecar.management.key_writer import Changed, WithSecret
from sidecar.web.console import notices
from sidecar.web.console.pages import go_to, page
from sidecar.web.http.answers import Answer
from sidecar.web.http.routing import Call


class RotationForm(Model):
    once: Name
    grace: Duration = 0
    expiry: Literal["keep", "never", "30", "90", "365"] = "keep"


def _snippets(address: str, secret: str) -> dict[str, str]:
    target, headers = json.dumps(address), json.dumps({"X-API-Key": secret})
    return {
        "curl": f"curl {shlex.quote(address)} \\\n  -H {shlex.quote(f'X-API-Key: {secret}')}",
        "Python": "from urllib.request import Request, urlopen\n\n"
        f"headers = {headers}\nrequest = Request({target}, headers=headers)\nprint(urlopen(request).read().decode())",
        "Node.js": f"const headers = {headers};\nconst response = await fetch({target}, {{ headers }});\n"
        "console.log(await response.json());",
    }


def reveal(call: Call, made: WithSecret, **values: Any) -> Answer:
    """The answer to the form itself: a redirect would need the secret kept somewhere."""
    snippets = _snippets(f"{call.services.public_url}/v1/self", made.secret)
    return page(call, "reveal", key=made.key, secret=made.secret, snippets=snippets, **values)


def _done(call: Call, notice: str, change: Changed) -> Answer:
    notices.leave(call, notice, change.propagation)
    return go_to(call, "keys", change.key.id)


async def back_to_key(call: Call, id: str) -> Answer:
    """For an action's address that is opened from the browser's history."""
    return go_to(call, "keys", id)


async def enable(call: Call, id: str) -> Answer:
    return _done(call, "enabled", await call.services.key_writer.edit(call.actor, id, KeyEdit(enabled=True)))


async def disable(call: Call, id: str) -> Answer:
    return _done(call, "disabled", await call.services.key_writer.edit(call.actor, id, KeyEdit(enabled=False)))


async def revoke(call: Call, id: str) -> Answer:
    return _done(call, "revoked", await call.services.key_writer.revoke(call.actor, id))


async def delete(call: Call, id: str) -> Answer:
    change = await call.services.key_writer.delete(call.actor, id)
    notices.leave(call, "deleted", change.propagation)
    return go_to(call, "keys", tenant=None if call.actor.is_operator else change.key.tenant_id)


async def rotate(call: Call, id: str, form: RotationForm) -> Answer:
    asked: dict[str, str | None] = {"grace": format_duration(form.grace)}
    if form.expiry != "keep":
        asked["expiresAt"] = None if form.expiry == "never" else format_time(call.now + int(form.expiry) * DAY)
    try:
        async with call.services.console.once(form.once):
            made = await call.services.key_writer.rotate(call.actor, id, Rotation.model_validate(asked))
    except SentBefore:
        notices.leave(call, "repeated")
        return go_to(call, "keys", id)
    old_ends_at = made.key.updated_at + form.grace if form.grace else None
    return reveal(call, made, notice=notices.notice_of("rotated", made.propagation), old_ends_at=old_ends_at)
