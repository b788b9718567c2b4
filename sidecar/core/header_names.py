"""The names of headers that mean something to us."""

import re

IDENTITY = (
    "X-Auth-Principal", "X-Auth-Key-Id", "X-Auth-Tenant", "X-Project-ID", "X-Auth-User",
    "X-Auth-Scopes", "X-Auth-Token",
)  # fmt: skip
OVERRIDES = ("X-HTTP-Method-Override", "X-HTTP-Method", "X-Method-Override")
VERDICT = "X-Sidecar-Verdict"  # on every allow, so that a proxy can tell one from a stranger's 200
HOP_BY_HOP = frozenset(
    {"connection", "keep-alive", "proxy-authenticate", "proxy-authorization", "proxy-connection", "te", "trailer",
     "transfer-encoding", "upgrade", "http2-settings"}
)  # fmt: skip
# With these a client would tell some frameworks that it had asked for another path, or is to be reached by a proxy.
MISLEADING = ("X-Original-URL", "X-Original-Method", "X-Rewrite-URL", "X-Forwarded-Uri", "X-Forwarded-Method", "Proxy")
_OF_THE_MESSAGE = ("host", "cookie", "expect", "origin", "forwarded", "x-real-ip", "x-org-id", "x-job-secret", "date")
_PREFIXES = ("content-", "x-forwarded-", "sec-", "ratelimit-", "access-control-", "x-envoy-", "accept")


def plain(name: str) -> str:
    """As the most careless framework reads it: for some, X_Auth_User is X-Auth-User."""
    return re.sub(r"[^a-z0-9]", "-", name.lower())


def is_reserved(name: str) -> bool:
    """Whether it has a job of its own, and so can carry neither a key nor a setting's value."""
    others = (*OVERRIDES, *MISLEADING, VERDICT, "X-Auth-Charge", "X-Auth-Error")
    return plain(name) in (*HOP_BY_HOP, *_OF_THE_MESSAGE, *map(plain, others)) or plain(name).startswith(_PREFIXES)
