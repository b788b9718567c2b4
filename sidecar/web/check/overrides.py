"""The headers with which a client has an application take its request for another method."""

from sidecar.core.header_names import OVERRIDES
from sidecar.web.http.headers import Headers

_NAMES = {name.lower().encode(): name for name in OVERRIDES}

OVERRIDE_HEADERS = frozenset(_NAMES)


def overrides_of(headers: Headers) -> dict[bytes, str]:
    """Each method that is named, in capitals, with its header. Frameworks differ in which one they obey."""
    return {
        method: shown
        for name, shown in _NAMES.items()
        for entry in headers.get(name, b"").split(b",")
        if (method := entry.strip().upper())
    }
