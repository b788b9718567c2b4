"""The headers that tell an upstream who is calling. All are always sent, so that a forged one is overwritten."""

from urllib.parse import quote

from sidecar.core.records import Record
from sidecar.web.http.answers import Prepared, header_lines

_AS_IS = "".join(character for character in map(chr, range(0x21, 0x7F)) if character != "%")
_NAMES = (b"x-auth-principal", b"x-auth-key-id", b"x-auth-tenant", b"x-project-id", b"x-auth-user", b"x-auth-scopes")


def identity_lines(record: Record) -> bytes:
    """All but the token's."""
    ids = (record.principal, record.key_id, record.tenant_id, record.tenant_id, record.user_id)
    scopes = " ".join(quote(scope, _AS_IS + "%") for scope in record.scopes)
    values = [*(quote(value or "", _AS_IS) for value in ids), scopes]
    return header_lines(zip(_NAMES, map(str.encode, values), strict=True))


def identity_headers(lines: bytes, token: bytes) -> Prepared:
    return Prepared(b"%sx-auth-token: %s\r\n" % (lines, token))


NOBODY = identity_headers(header_lines((name, b"") for name in _NAMES), b"")
