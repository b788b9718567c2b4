"""/v1/self: what a key's holder can do with the key alone."""

from sidecar.web.api.key_shapes import OwnKeyView, Propagated, facts_of, facts_of_change
from sidecar.web.http.answers import quota_headers
from sidecar.web.http.routing import Call


class RevokedOwnKey(Propagated, OwnKeyView):
    pass


async def describe(call: Call) -> OwnKeyView:
    """Describe the key, or the key of the token, that the request carries."""
    key, quota = await call.services.self_service.describe(call.credential, call.address)
    call.extra_headers += quota_headers(quota)
    return OwnKeyView(**facts_of(key, call.now))


async def revoke(call: Call) -> RevokedOwnKey:
    """Revoke the key that the request carries. Needs `keys.self_revoke`."""
    change = await call.services.self_service.revoke(call.credential, call.address)
    return RevokedOwnKey(**facts_of_change(change, call.now))
