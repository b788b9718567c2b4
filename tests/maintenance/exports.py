"""Small exports in the shapes of other systems, with invented rows."""

import base64
import hashlib
import json

import yaml

from tests.maintenance.commands import NOW, as_csv, secret
from tests.support.api import sha256

LATER = 4070908800  # 2099


def base64_sha256(key, encode=base64.b64encode):
    return encode(hashlib.sha256(key.encode()).digest()).decode()


def as_mysql(*rows):
    cells = [list(rows[0]), *([("NULL" if cell is None else str(cell)) for cell in row.values()] for row in rows)]
    return "".join("\t".join(line).replace("\\", "\\\\") + "\n" for line in cells)


def unkey_key(name, **fields):
    usual = {"keyId": f"key_{name}", "start": "old_", "createdAt": NOW - 10**9, "enabled": True}
    return usual | {"plaintext": secret(name), "identity": {"id": "id_1", "externalId": "acme"}} | fields


def unkey(*keys, more=False):
    return json.dumps({"meta": {"requestId": "req_1"}, "data": keys, "pagination": {"hasMore": more}}, indent=1)


def unkey_row(name, **fields):
    return {
        "id": f"key_{name}", "key_auth_id": "ks_1", "hash": base64_sha256(secret(name)), "start": "old_",
        "workspace_id": "ws_1", "for_workspace_id": None, "name": '"quoted" name', "identity_id": "id_1",
        "meta": '{"dir":"c:\\\\x"}', "expires": None, "created_at_m": NOW - 10**9, "deleted_at_m": None,
        "refill_day": None, "refill_amount": None, "last_refill_at": None, "enabled": 1, "remaining_requests": None,
    } | fields  # fmt: skip


def plugin(name, **config):
    return {"name": name, "enabled": True, "config": config}


def consumer(name, *plugins, **credential):
    return {"username": name, "keyauth_credentials": [{"key": secret(name)} | credential], "plugins": list(plugins)}


def kong(*consumers, **others):
    return yaml.safe_dump({"_format_version": "3.0", "consumers": list(consumers)} | others)


def apisix_consumer(name, plugins=None, **fields):
    return {"username": name, "plugins": {"key-auth": {"key": secret(name)}} | (plugins or {})} | fields


def apisix(*values):
    entries = [
        {"key": f"/apisix/consumers/{v.get('username') or v['id']}", "createdIndex": 1, "value": v} for v in values
    ]
    return json.dumps({"total": len(values), "list": entries})


def tyk_key(name, key_id=None, **data):
    usual = {"org_id": "acme", "alias": name, "expires": 0, "quota_max": -1, "rate": -1, "per": -1, "allowance": -1}
    rights = {"orders": {"api_id": "orders", "versions": ["Default"], "allowed_urls": [], "limit": None}}
    return {"key_id": key_id or secret(name), "data": usual | {"access_rights": rights} | data}


def tyk(*keys):
    return "".join(json.dumps(key) + "\n" for key in keys)


def litellm_row(name, **fields):
    return {
        "token": sha256(secret(name)), "key_name": "sk-...ghij", "key_alias": name, "spend": "1.5", "expires": "",
        "models": "{}", "user_id": "u1", "team_id": "acme", "permissions": "{}", "metadata": "{}", "blocked": "",
        "tpm_limit": "", "rpm_limit": "", "max_budget": "", "budget_duration": "", "allowed_routes": "{}",
        "soft_budget_cooldown": "f", "budget_id": "", "model_max_budget": "{}",
    } | fields  # fmt: skip


def better_auth_row(name, **fields):
    return {
        "id": name, "name": name, "start": "old_", "referenceId": "acme", "prefix": "old_", "refillInterval": None,
        "key": base64_sha256(secret(name), base64.urlsafe_b64encode).rstrip("="), "refillAmount": None,
        "lastRefillAt": None, "enabled": 1, "rateLimitEnabled": 0, "rateLimitTimeWindow": 86400000, "rateLimitMax": 10,
        "requestCount": 0, "remaining": None, "lastRequest": None, "expiresAt": None, "permissions": None,
        "createdAt": "2025-01-06T09:33:45.558Z", "metadata": "null",
    } | fields  # fmt: skip


def sanctum_row(number, name, **fields):
    return {
        "id": number, "tokenable_type": "App\\Models\\User", "tokenable_id": 3, "name": name,
        "token": sha256(secret(name)), "abilities": '["*"]', "last_used_at": None, "expires_at": None,
    } | fields  # fmt: skip


# By source, an export with one key that has some restriction.
RESTRICTED = {
    "unkey": unkey(unkey_key("a", credits={"remaining": 3}, meta={"seats": 5, "é": None})),
    "kong": kong(consumer("a", plugin("rate-limiting", hour=3, minute=None), plugin("ip-restriction", allow=["::1"]))),
    "apisix": apisix(apisix_consumer("a", {"limit-count": {"count": 3, "time_window": 60, "key": "consumer_name"}})),
    "tyk": tyk(tyk_key("a", quota_max=9, quota_remaining=3, expires=LATER)),
    "litellm": as_csv(litellm_row("a", rpm_limit="3", models="{small,large}")),
    "better-auth": as_csv(better_auth_row("a", remaining=3, permissions='{"files":["read"]}')),
    "drf": as_csv({"id": "p", "prefix": "p", "hashed_key": sha256(secret("a")), "revoked": "t"}),
    "sanctum": as_csv(sanctum_row(7, "a", abilities='["orders:read"]')),
}
