"""Tables of each usual shape, exported by a real psql."""

import pytest

from tests.maintenance.commands import hmac_sha256, import_text, problems, read, sha512
from tests.support.api import sha256

GOOD, BAD = (f"sk_int_{public}_0123456789abcdefghij" for public in ("abcdefghijkl", "mnopqrstuvwx"))
NAME = '"Quoted", and a \\ too: é'
SHAPES = {
    "project": (
        f"""(id text, "projectId" text, name text, "hashedKey" text, "displayKey" text, "expiresAt" timestamp(3),
             "createdById" text, "updatedAt" timestamp(3));
            INSERT INTO t VALUES ('good', 'acme', '{NAME}', '{sha256(GOOD)}', 'co_sk_...ghij', NULL, 'u1', now()),
                ('bad', 'acme', 'b', '{sha256(BAD)}', 'co_sk_...ghij', '2020-01-01', NULL, now())""",
        {"display": "co_sk_...ghij", "createdBy": "u1", "expiresAt": None, "fingerprint": None},
        "EXPIRED",
    ),
    "integration": (
        f"""(id text, tenant_id text, name text, key_prefix_hash text, key_hash text, hash_algo text, key_version int,
             scopes text[], allowed_adapters jsonb, default_adapter text, revoked_at timestamptz);
            INSERT INTO t VALUES ('good', 'acme', '{NAME}', '{sha256(GOOD[:19])}', '{hmac_sha256(GOOD)}', 'hmac-sha256',
                3, '{{a:read,"b,c"}}', '["x y", "z"]', 'z', NULL),
                ('bad', 'acme', 'b', NULL, '{hmac_sha256(BAD)}', 'hmac-sha256', 1, '{{}}', '[]', NULL, now())""",
        {"scopes": ["a:read", "b,c"], "allowedAdapters": ["x y", "z"], "keyVersion": 3,
         "fingerprint": sha256(GOOD[:19])[:16]},
        "REVOKED",
    ),
    "vendor": (
        f"""(id text, vendor_id text, app_name text, api_key bytea, ip_whitelist cidr[], status text,
             request_count bigint, last_used_at timestamptz);
            INSERT INTO t VALUES
                ('good', 'acme', '{NAME}', sha256('{GOOD}'), '{{192.0.2.0/24}}', 'ACTIVE', 42, '2024-01-31 12:00Z'),
                ('bad', 'acme', 'b', sha256('{BAD}'), '{{10.0.0.1}}', 'ACTIVE', 0, NULL)""",
        {"ipAllowlist": ["192.0.2.0/24"], "requestCount": 42, "lastUsedAt": "2024-01-31T12:00:00.000Z"},
        "IP_DENIED",
    ),
    "personal": (
        f"""(id text, user_id text, organization_id text, label text, prefix text, secret_hash text, enabled boolean);
            INSERT INTO t VALUES
                ('good', 'u1', 'acme', '{NAME}', 'slk_abcd1234', encode(sha256('{GOOD}'), 'base64'), true),
                ('bad', 'u1', NULL, 'b', 'slk_efgh5678', encode(sha256('{BAD}'), 'base64'), false)""",
        {"userId": "u1", "prefix": "slk_abcd1234"},
        "DISABLED",
    ),
    "django": (
        f"""(id text, prefix text, hashed_key text, created timestamptz, name text, revoked boolean,
             expiry_date timestamptz, organization_id text);
            INSERT INTO t VALUES
                ('good.{sha512(GOOD)}', 'good', '{sha512(GOOD)}', '2024-01-31 12:00Z', '{NAME}', false, NULL, 'acme'),
                ('bad.{sha512(BAD)}', 'bad', '{sha512(BAD)}', now(), 'b', true, NULL, 'acme')""",
        {"createdAt": "2024-01-31T12:00:00.000Z"},
        "REVOKED",
    ),
}  # fmt: skip
EXPORTS = [
    "\\copy t TO STDOUT WITH (FORMAT csv, HEADER)",
    "\\copy t TO STDOUT WITH (FORMAT csv, HEADER, DELIMITER ';', NULL 'NULL', FORCE_QUOTE *)",
    "\\copy t TO STDOUT WITH (FORMAT text, HEADER)",
    "SELECT json_agg(t) FROM t",
    "SELECT row_to_json(t) FROM t",
]


@pytest.fixture
def store(sqlite_store):
    return sqlite_store


@pytest.mark.parametrize("shape", SHAPES)
async def test_an_export_validates_afterwards(postgres, store, api, shape):
    table, expected, refusal = SHAPES[shape]
    database = postgres.new_database()
    postgres.psql(database, f"ALTER DATABASE {database} SET timezone = -5.5; CREATE TABLE t {table}")
    exports = [postgres.psql(database, command) for command in EXPORTS]
    assert all(keys_of(export) == keys_of(exports[0]) for export in exports)

    assert problems(await import_text(store, exports[0])) == []
    expected |= {"tenantId": "acme", "name": NAME}
    shown = await api.show({"id": "good"})
    assert {name: shown[name] for name in expected} == expected
    assert [await api.code(key, ip="192.0.2.1") for key in (GOOD, BAD)] == ["VALID", refusal]


def keys_of(export):
    entries, report = read(export)
    assert problems(report) == []
    return [(entry.key, entry.secret, entry.request_count, entry.last_used_at) for entry in entries]
