"""Reading records for decisions. Many lookups share each query."""

import logging
from collections.abc import Collection

from sidecar.core.limits import FOREVER, Bound
from sidecar.core.pepper import Peppers
from sidecar.core.principals import Principal
from sidecar.core.records import Record, Status
from sidecar.store.driver import Queries, Row
from sidecar.store.key_columns import SPOILT, read_limits, read_object, read_ranges, read_strings
from sidecar.store.keys import PUBLISHED, status_of

log = logging.getLogger(__name__)

_SELECT = f"""
    SELECT s.lookup, s.key_id, s.key_version, s.ends_at, k.tenant_id, k.user_id, k.status, k.revoked_at, k.scopes,
           k.ip_allowlist, k.allowed_adapters, k.default_adapter, k.limits, k.metadata, k.expires_at,
           EXISTS (SELECT 1 FROM sidecar.suspensions u WHERE u.tenant_id = k.tenant_id AND u.user_id IN ('', k.user_id))
    FROM sidecar.secrets s JOIN sidecar.keys k ON k.id = s.key_id
    WHERE s.scheme = 'sha256' AND {PUBLISHED}"""


def _record(row: Row) -> Record:
    (_, key_id, key_version, ends_at, tenant_id, user_id, status, revoked_at, scopes, allowlist, adapters,
     default_adapter, limits, metadata, expires_at, suspended) = row  # fmt: skip
    status = status_of(status, revoked_at)
    if ends_at == 0:  # a key can have any number of these, so they take no room
        return Record(Principal.INTEGRATION, status, key_id, key_version, tenant_id, user_id, secret_ends_at=0)
    try:
        read_object(metadata)  # it goes into answers as it is
        return Record(
            *(Principal.INTEGRATION, status, key_id, key_version, tenant_id, user_id),
            scopes=read_strings(scopes),
            allowlist=read_ranges(allowlist),
            allowed_adapters=read_strings(adapters),
            default_adapter=default_adapter,
            bounds=tuple(Bound(key_id, limit) for limit in read_limits(limits)),
            metadata_json="{}" if metadata == "{}" else metadata,
            expires_at=FOREVER if expires_at is None else int(expires_at),
            secret_ends_at=FOREVER if ends_at is None else int(ends_at),
            suspended=bool(suspended),
        )
    except SPOILT as error:
        # A row spoilt by hand refuses its own key, not every key that shares the query.
        log.error("key %r cannot be read, and is refused until it is mended: %s", key_id, error)
        refused = Status.DISABLED if status is Status.ACTIVE else status
        return Record(Principal.INTEGRATION, refused, key_id, key_version, tenant_id)


async def by_digests(queries: Queries, digests: Collection[bytes], peppers: Peppers) -> dict[bytes, Record]:
    """Tries every pepper in one query, so a row that a rehash moves meanwhile is found under one of them."""
    wanted = {pepper.lookup(digest): digest for pepper in peppers for digest in digests}
    rows = await queries.fetch(f"{_SELECT} AND s.lookup = ANY($1)", list(wanted))
    return {wanted[row[0]]: _record(row) for row in rows}


async def by_versions(queries: Queries, versions: Collection[tuple[str, int]]) -> dict[tuple[str, int], Record]:
    """Finds the secrets that tokens name, by key id and key version."""
    key_ids, numbers = (list(set(column)) for column in zip(*versions, strict=True))
    rows = await queries.fetch(f"{_SELECT} AND s.key_id = ANY($1) AND s.key_version = ANY($2)", key_ids, numbers)
    return {(row[1], row[2]): _record(row) for row in rows if (row[1], row[2]) in versions}
