"""What the cells of a row come to mean."""

import base64
import hashlib
import json

import pytest

from sidecar.core.times import format_time
from tests.maintenance.commands import NOW, as_csv, problems, read, row, secret, sha512
from tests.support.api import sha256

DIGEST = hashlib.sha256(secret("a").encode()).digest()
BCRYPT = "$2b$04$" + "a" * 53
ARGON2 = "$argon2id$v=19$m=8,t=1,p=1$c2FsdHNhbHQ$" + "a" * 43


def key(options=None, **columns):
    entries, report = read(as_csv(row("a", **columns)), **options or {})
    assert problems(report) == []
    return entries[0].key


def problem(options=None, **columns):
    [only] = problems(read(as_csv(row("a", **columns)), **options or {})[1])
    return only


@pytest.mark.parametrize(
    "cell",
    [
        "2030-01-31T12:00:00Z", "2030-01-31 12:00:00", "2030-01-31 14:00:00+02", "2030-01-31 17:30:00.000001+05:30",
        "1896091200", "1896091200.0", "1896091200000", "1896091200000000", "2030/01/31 12:00", "31/01/2030 12:00",
        "1/31/2030 12:00:00 PM", "31.01.2030 12:00", "31 Jan 2030 12:00", "January 31, 2030 12:00",
        "2030-01-31 12:00:00 UTC", "2030-01-31 07:00:00 -0500", "Thu Jan 31 2030 13:00:00 GMT+0100 (Central European)",
    ],
)  # fmt: skip
def test_times(cell):
    assert format_time(key(expiresAt=cell).expires_at) == "2030-01-31T12:00:00.000Z"


@pytest.mark.parametrize(
    "cell", ["01/02/2030", "1.2.2030", "31/01/30", "47514", "20300131", "20300131120000", "0", "-1"]
)
def test_an_ambiguous_date_says_so(cell):
    assert problem(expiresAt=cell).startswith("line 2, column expiresAt: this")
    assert "ambiguous" in problem(expiresAt=cell)


def test_the_order_of_day_and_month_can_be_given():
    assert format_time(key({"date_order": "dmy"}, expiresAt="01/02/2030").expires_at).startswith("2030-02-01")
    assert format_time(key({"date_order": "mdy"}, expiresAt="01/02/2030").expires_at).startswith("2030-01-02")
    assert "no such date" in problem({"date_order": "mdy"}, expiresAt="31/01/2030")


@pytest.mark.parametrize(
    ("columns", "status", "expired"),
    [
        ({"status": "ACTIVE", "enabled": "t", "revoked": "f", "expiresAt": "infinity"}, "active", False),
        ({"status": "active", "revokedAt": "2031-01-01"}, "revoked", False),
        ({"status": "active", "revoked": "TRUE"}, "revoked", False),
        ({"status": "REVOKED", "enabled": "1"}, "revoked", False),
        ({"status": "active", "enabled": "0"}, "disabled", False),
        ({"status": "inactive"}, "disabled", False),
        ({"status": "EXPIRED", "expiresAt": "2099-01-01"}, "active", True),
        ({"status": "expired", "enabled": "no"}, "disabled", True),
        ({"expiresAt": "2099-01-01", "expiry_date": "2020-01-01"}, "active", True),
        ({"expiresAt": "-infinity"}, "active", True),
    ],
    ids=str,
)
def test_the_strictest_column_wins(columns, status, expired):
    found = key(**columns)
    assert (found.status, found.expires_at is not None and found.expires_at < NOW) == (status, expired)


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("status", "pending"), ("enabled", "maybe"), ("revoked", "maybe"), ("expiresAt", "2030-01-31 12:00 EST"),
        ("expiresAt", "0001-01-01T00:00:00Z"), ("expiresAt", "1.9E+12"), ("tenantId", "1.23457E+17"),
        ("ipAllowlist", "*"), ("ipAllowlist", ","), ("ipAllowlist", "{NULL}"), ("ipAllowlist", '[""]'),
        ("ipAllowlist", "10.0.0.1/8"), ("allowedAdapters", '{"a": true}'), ("scopes", "['a', 'b']"), ("scopes", "{a,b"),
        ("name", "x" * 201), ("requestCount", "-1"), ("keyPrefixHash", "abc"), ("hashAlgo", "md5"), ("hashedKey", ""),
    ],
)  # fmt: skip
def test_a_cell_that_is_not_understood_is_refused(column, cell):
    assert problem(**{column: cell}).startswith(f"line 2, column {column}: ")


@pytest.mark.parametrize("cell", ["10.0.0.0/8,::1", "10.0.0.0/8; ::1", '{10.0.0.0/8,"::1"}', '["10.0.0.0/8", "::1"]'])
def test_lists(cell):
    assert json.loads(key(ip_whitelist=cell).ip_allowlist) == ["10.0.0.0/8", "::1"]


@pytest.mark.parametrize(
    "column", ["deleted_at", "isArchived", "IS_ACTIVE", "expiry", "validUntil", "allowedIPs", "ips", "IP", "rate_limit"]
)
def test_an_unread_column_that_may_restrict_is_refused_until_it_is_named(column):
    assert f"--map {column}=ignore" in problem(**{column: "1"})
    assert key({"mappings": (f"{column}=ignore",)}, **{column: "1"}).status == "active"
    assert key({"mappings": (f"{column}=revoked",)}, **{column: "2024-01-31"}, revoked="f").status == "revoked"
    assert key(**{column: ""}).status == "active"


def test_a_restriction_is_seen_inside_an_unread_object():
    assert "column settings: this column is not read" in problem(settings='{"a": [{"expiresAt": "2020-01-01"}]}')


def test_harmless_columns_are_listed_as_ignored():
    harmless = dict.fromkeys(("description", "lastUsedIp", "updated_at", "zip"), "x")
    _, report = read(as_csv(row("a", **harmless)))
    assert (list(report.ignored), problems(report)) == (list(harmless), [])


def test_a_mapping_of_a_column_that_is_not_there_is_an_error():
    assert "does not have" in problem({"mappings": ("ends=expiresAt",)})


def test_the_tenant_is_the_rows_then_the_flags_then_the_user():
    assert key({"tenant": "given"}, userId="u").tenant_id == "acme"
    assert key({"tenant": "given"}, userId="u", tenantId="").tenant_id == "given"
    assert key(userId="u", tenantId="")[1:3] == ("u", "u")
    assert "use --tenant" in problem(tenantId="")


def test_two_columns_that_could_be_the_tenant_need_a_choice():
    text = f"projectId,organizationId,keyHash\np,o,{DIGEST.hex()}\n"
    assert "could both be tenantId" in problems(read(text)[1])[0]
    assert read(text, mappings=("organization_id=tenantId",))[0][0].key.tenant_id == "o"


@pytest.mark.parametrize(
    "cell",
    [
        DIGEST.hex().upper(), f"\\x{DIGEST.hex()}", f"sha256:{DIGEST.hex()}", base64.b64encode(DIGEST).decode(),
        base64.urlsafe_b64encode(DIGEST).decode().rstrip("="),
    ],
)  # fmt: skip
def test_spellings_of_a_sha256(cell):
    assert read(as_csv(row("a", hashedKey=cell)))[0][0].secret.material == DIGEST


@pytest.mark.parametrize(
    ("columns", "scheme", "message"),
    [
        ({"hashedKey": secret("a")}, None, "use --scheme raw"),
        ({"hashedKey": "a" * 128}, None, "use --scheme sha512"),
        ({"hashedKey": "short"}, "raw", "could never be accepted"),
        ({"hashedKey": "sck_" + "a" * 49}, "raw", "checksum"),
        ({"hashAlgo": "sha256"}, "raw", "--scheme says raw"),
        ({"hashedKey": BCRYPT}, "raw", "is marked as a bcrypt hash"),
        ({"hashedKey": BCRYPT}, None, "found by prefix"),
        ({"hashedKey": BCRYPT[:-1], "prefix": "p"}, None, "not a whole bcrypt hash"),
        ({"hashedKey": BCRYPT.replace("04", "31"), "prefix": "p"}, None, "cost"),
        ({"hashedKey": ARGON2.replace("m=8", "m=4194304"), "prefix": "p"}, None, "at most 256 MiB"),
        ({"hashedKey": "scrypt$16384$salt$8$1$hash"}, None, "scrypt hashes cannot be imported"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_secret_that_could_not_work_is_refused(columns, scheme, message):
    assert message in problem({"scheme": scheme}, **columns)


def test_no_shown_field_keeps_a_secret():
    raw = "sk_int_abcdefghijkl_" + "s" * 32
    found = key({"scheme": "raw"}, hashedKey=raw, id=raw, name=raw, displayKey=raw[:-1], prefix=raw[:19])
    assert "abcdefghijkl" not in str(found)
    assert (found.display, found.fingerprint) == ("sk_int_...ssss", sha256(raw[:19])[:16])
    assert key(id=f"AbCd1234.{sha512('k')}", hashedKey=sha512("k")).id == "AbCd1234"


@pytest.mark.parametrize("cell", ["12000", "12,000", "12000.0", "1.2E+4"])
def test_counts(cell):
    assert read(as_csv(row("a", requestCount=cell)))[0][0].request_count == 12000


def test_a_fingerprint_is_never_made_up():
    assert key(displayKey="co_sk_...abcd")[5:8] == ("co_sk_", "co_sk_...abcd", None)
    assert key(keyPrefixHash="AB" * 32)[5:8] == ("sk_int_", "sk_int_...", "ab" * 8)


def test_what_was_assumed_is_noted():
    notes = " ".join(read(f"key,enabled,userId\n{DIGEST.hex()},,u\n")[1].notes())
    assert "use --scheme raw" in notes
    assert "taken as active: 1" in notes
