"""What a request's headers say: its credential, its tenant, where it comes from."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from urllib.parse import urlsplit

from starlette.types import Scope

from sidecar.core.addresses import UNIX_PEER, Ranges, client_address, compile_ranges, parse_address
from sidecar.core.credentials import AMBIGUOUS, NO_CREDENTIAL, Credential, Kind, bearer
from sidecar.core.errors import Code, Denial
from sidecar.core.principals import Principal
from sidecar.verification.shared_keys import SharedKeys

Headers = Mapping[bytes, bytes]

SAFE_METHODS = ("GET", "HEAD", "OPTIONS")
CROSS_SITE = Denial(Code.FORBIDDEN, text="A cookie does not authorize a change that another site asks for")
_OUR_SCHEMES = re.compile(r"(?:^|,)\s*(?:bearer|apikey)\b", re.IGNORECASE)
_KEY = Kind.KEY
_parse_peer = lru_cache(maxsize=1024)(parse_address)


def headers_of(scope: Scope) -> Headers:
    """Repeated lines are joined, as a proxy may join them, so that none is overlooked."""
    lines = scope["headers"]
    if (made := scope.get("by_name")) and made[0] is lines:  # by our parser, and of these very lines
        headers: Headers = made[1]
        return headers
    headers = dict(lines)
    if len(headers) == len(lines):
        return headers
    values: dict[bytes, list[bytes]] = {}
    for name, value in lines:
        values.setdefault(name, []).append(value)
    return {name: (b"; " if name == b"cookie" else b", ").join(each) for name, each in values.items()}


def text_of(headers: Headers, name: bytes) -> str | None:
    value = headers.get(name)
    return value.decode("utf-8", "replace") if value else None


def peer_of(scope: Scope) -> int | None:
    client = scope.get("client")
    return _parse_peer(client[0]) if client else UNIX_PEER if scope.get("is_unix") else None


def trusted_ranges(networks: Iterable[str]) -> Ranges:
    """Whoever can open the Unix socket is trusted too."""
    return (UNIX_PEER, UNIX_PEER + 1, *compile_ranges(networks))


def address_of(peer: int | None, headers: Headers, trusted: Ranges) -> int | None:
    hops = headers.get(b"x-forwarded-for")
    if hops is None:
        return None if peer == UNIX_PEER else peer
    return client_address(peer, hops.decode("latin-1"), trusted)


def cookie_values(headers: Headers, name: str) -> set[str]:
    pairs = (pair.strip().partition("=") for pair in (text_of(headers, b"cookie") or "").split(";"))
    return {value.strip('"') for found, _, value in pairs if found == name and value}


def _authorization(headers: Headers) -> Credential | None:
    """None for another scheme, which is meant for somebody else."""
    line = text_of(headers, b"authorization") or ""
    if "," in line:
        return AMBIGUOUS if _OUR_SCHEMES.search(line) else None
    match line.split(None, 1):
        case [scheme, value] if scheme.lower() == "bearer":
            return bearer(value.strip())
        case [scheme, value] if scheme.lower() == "apikey":
            return _KEY, value.strip()
    return None


def cookie_credential(headers: Headers, name: str | None) -> Credential | None:
    values = cookie_values(headers, name) if name else None
    if not values:
        return None
    return (Kind.COOKIE, values.pop()) if len(values) == 1 else AMBIGUOUS


def credential_of(headers: Headers, shared: SharedKeys, cookie: str | None = None, for_job: bool = False) -> Credential:
    """One credential, so that a rejected one cannot fall through to the next. `for_job` puts the job's secret first."""
    if for_job and (job := text_of(headers, b"x-job-secret")):
        return Kind.JOB, job
    if line := headers.get(b"x-api-key"):
        key = line.decode("latin-1")  # a key is ASCII, and anything else is refused later
        if "," in key:
            return AMBIGUOUS
        if (cookie or b"authorization" in headers) and shared.principal_of((_KEY, key)) is Principal.APP:
            return _authorization(headers) or cookie_credential(headers, cookie) or (_KEY, key)
        return _KEY, key
    if credential := _authorization(headers) or cookie_credential(headers, cookie):
        return credential
    job = text_of(headers, b"x-job-secret")
    return (Kind.JOB, job) if job else NO_CREDENTIAL


def is_cross_site(headers: Headers, own_hosts: tuple[str | None, ...], allow_same_site: bool = False) -> bool:
    """Browsers say where a request comes from. A client that says nothing is no browser, and holds its own cookie."""
    if site := headers.get(b"sec-fetch-site"):
        return site not in (b"same-origin", b"none") and not (allow_same_site and site == b"same-site")
    if (origin := text_of(headers, b"origin")) is None:
        return False
    try:
        return urlsplit(origin).netloc.lower() not in [host.lower() for host in own_hosts if host]
    except ValueError:
        return True
