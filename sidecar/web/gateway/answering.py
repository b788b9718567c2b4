"""The head of the application's answer, as the client gets it."""

from collections.abc import Sequence
from typing import NamedTuple

from sidecar.core.header_names import HOP_BY_HOP
from sidecar.web.gateway.bills import CHARGE
from sidecar.web.gateway.outgoing import is_length, names_in
from sidecar.web.gateway.upstream import Reply, UpstreamFailed
from sidecar.web.http.answers import Header

_NOT_PASSED = frozenset((*map(str.encode, HOP_BY_HOP), b"content-length", b"date", CHARGE, b"x_auth_charge"))
_LISTS = (b"vary", b"access-control-expose-headers")  # ours add to the application's
_NOTED = frozenset((b"connection", b"content-length", b"transfer-encoding", b"content-encoding", CHARGE))


class Head(NamedTuple):
    headers: list[Header]
    length: int | None
    noted: dict[bytes, bytes]  # those that concern us, with repeated lines joined


def head_of(reply: Reply, ours: Sequence[Header]) -> Head:
    """Each of `ours` replaces the application's of that name."""
    lines = [(name.lower(), name, value) for name, value in reply.headers]
    noted: dict[bytes, bytes] = {}
    for name, _, value in lines:
        if name in _NOTED:
            noted[name] = b"%s, %s" % (noted[name], value) if name in noted else value
    length, coding = noted.get(b"content-length"), noted.get(b"transfer-encoding")
    if (length is not None and (coding or not is_length(length))) or (coding and coding.lower() != b"chunked"):
        raise UpstreamFailed("the length of its answer is ambiguous")
    left_out = _NOT_PASSED
    if ours or b"connection" in noted:
        replaced = (name for name, _ in ours if name not in _LISTS)
        left_out = left_out.union(names_in(noted.get(b"connection", b"")), replaced)
    headers = [(spelt, value) for name, spelt, value in lines if name not in left_out]
    return Head([*headers, *ours], None if length is None else int(length), noted)
