"""What the application is told, behind the gateway and each real proxy."""

from urllib.parse import quote

import jwt
import pytest

from tests.deploy.proxies import JOB_SECRET
from tests.support.api import api_key, bearer

IDENTITY = ("X-Auth-Principal", "X-Auth-Key-Id", "X-Auth-Tenant", "X-Auth-User", "X-Auth-Scopes", "X-Project-ID")
FORGEABLE = (*IDENTITY, "X-Auth-Token")


def identity_in(reply):
    return [reply.upstream_headers.get(name.lower()) for name in IDENTITY]


def test_the_application_learns_who_calls_and_the_client_does_not(proxy, create):
    key = create(userId="u1", scopes=["traces:read", "traces:write"])
    reply = proxy.ask("/a", api_key(key["key"]))

    assert identity_in(reply) == ["integration", key["id"], "acme", "u1", "traces:read traces:write", "acme"]
    assert not [name for name in FORGEABLE if name in reply.headers]


def test_no_credential_reaches_the_application(proxy, create):
    secret = create()["key"]
    for target in ("/a", "/status"):
        reply = proxy.ask(target, api_key(secret) | bearer(secret) | {"X-Job-Secret": JOB_SECRET})
        assert not {"x-api-key", "authorization", "x-job-secret"} & reply.upstream_headers.keys()
        assert secret.encode() not in reply.body


@pytest.mark.parametrize("target", ["/a", "/status"])
def test_forged_identity_headers_never_arrive(proxy, holder, target):
    headers = holder()
    for first, rest in ["-_", "_-", *(mark * 2 for mark in "-_.!#$%&'*+^`|~")]:
        names = ["X" + first + name[2:].replace("-", rest) for name in FORGEABLE]
        forged = [(spelling, "root") for name in names for spelling in (name, name.lower())]
        seen = proxy.ask(target, [*headers.items(), *forged]).upstream_headers

        assert not [name for name, value in seen.items() if "root" in value.split(", ")]
        assert seen.get("x-auth-tenant") == ("acme" if target == "/a" else None)


def test_a_client_cannot_have_verified_headers_dropped(proxy, holder):
    headers = holder(userId="u1", scopes=["a"])
    assert identity_in(proxy.ask("/a", headers | {"Connection": ", ".join(FORGEABLE)})) == identity_in(
        proxy.ask("/a", headers)
    )


@pytest.mark.parametrize(
    ("tenant", "header"),
    [("Дима", "%D0%94%D0%B8%D0%BC%D0%B0"), ("Jörn", "J%C3%B6rn"), ("{env.HOME}$host", "{env.HOME}$host")],
)
def test_any_tenant_arrives_as_percent_encoded_text(proxy, holder, tenant, header):
    seen = proxy.ask(f"/projects/{quote(tenant)}/x", holder(tenantId=tenant)).upstream_headers
    assert seen["x-auth-tenant"] == seen["x-project-id"] == header


def test_the_largest_identity_fits(proxy, holder):
    scopes = [f"scope:{number:013}" for number in range(100)]
    headers = holder(tenantId="𝒜" * 200, userId="𝒵" * 200, scopes=scopes)

    assert proxy.ask("/a", headers).upstream_headers["x-auth-scopes"].split() == scopes
    assert proxy.ask("/admin", headers).json["details"]["provided"] == scopes


def test_the_upstream_token_verifies_against_the_published_keys(proxy, create):
    key = create(scopes=["traces:write"])
    token = proxy.ask("/a", api_key(key["key"])).upstream_headers["x-auth-token"]

    signer = jwt.PyJWKSet.from_dict(proxy.ask("/.well-known/jwks.json").json)[jwt.get_unverified_header(token)["kid"]]
    claims = jwt.decode(token, signer, leeway=5)
    assert (claims["tenant_id"], claims["apiKeyId"], claims["scopes"]) == ("acme", key["id"], ["traces:write"])
    assert claims["exp"] - claims["iat"] == 60


async def test_a_peer_with_a_zone_is_known_by_its_address(open_api):
    """In this process, since a loopback connection cannot come from a link-local address."""
    api = await open_api(server__trusted_proxies="fe80::/10")
    async with api.from_peer("fe80::1%eth0") as peer:
        for allowed, status in (("fe80::1", 200), ("fe80::2", 403)):
            key = await api.create(ipAllowlist=[allowed])
            assert (await peer.get("/v1/check", headers=api_key(key["key"]))).status_code == status
