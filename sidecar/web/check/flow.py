"""/v1/check: one flow, whichever proxy asks."""

import re
from collections.abc import Sequence
from functools import lru_cache, partial

from starlette.types import Receive, Scope

from sidecar.core.addresses import compile_ranges, contains, format_address
from sidecar.core.credentials import Kind
from sidecar.core.decision import Facts
from sidecar.core.errors import Code, Denial, Refused, bad_request, refusal
from sidecar.core.paths import read_host, read_path
from sidecar.core.principals import Principal
from sidecar.core.rules import Rule, Rules, all_of
from sidecar.metrics import RouteMeter
from sidecar.web.check.dialects import DIALECTS
from sidecar.web.check.identity import NOBODY, identity_headers, identity_lines
from sidecar.web.check.overrides import OVERRIDE_HEADERS, overrides_of
from sidecar.web.http.answers import Answer, Header, as_bytes, denial_answer, quota_headers
from sidecar.web.http.headers import (
    CROSS_SITE,
    SAFE_METHODS,
    Headers,
    address_of,
    credential_of,
    headers_of,
    is_cross_site,
    peer_of,
    text_of,
)
from sidecar.web.http.routing import Direct
from sidecar.web.http.services import Services

_VALID, _JOB, _COOKIE = Code.VALID, Principal.JOB, Kind.COOKIE
_WITHOUT_ROUTES: tuple[Rule, str | None] = Rule(), None
_IS_METHOD = re.compile(rb"[A-Za-z_-]{1,32}").fullmatch
_MOST_OVERRIDES = 16  # each is matched against the rules
_MOST_IN_HEADER = 3000  # nginx has 4 KB for all of an answer's headers unless told otherwise


class Check(Direct):
    """Decide a request for a reverse proxy. Any method, and any path below this one."""

    def __init__(self, services: Services, meter: RouteMeter) -> None:
        super().__init__(services, meter)
        settings = services.settings
        self._services = services
        self._settings = settings.check
        self._dialect = DIALECTS[settings.check.dialect]
        self._rules = settings.rules()
        self._trusted = compile_ranges(settings.server.trusted_proxies)
        self._is_trusted = lru_cache(maxsize=1024)(partial(contains, self._trusted))
        self._cookie = settings.identity.cookie if settings.check.accept_cookie else None
        self._allow_preflight = settings.check.allow_preflight
        self._allow_encoded_slashes = settings.check.allow_encoded_slashes
        self._issue_token = settings.check.issue_token

    def _missing(self, name: str) -> Refused:
        return bad_request(name, f"is missing, and check.dialect is {self._settings.dialect!r}")

    def _match(
        self, rules: Rules, method: bytes | None, host: bytes | None, target: bytes | None
    ) -> tuple[Rule, str | None]:
        dialect = self._dialect
        if not method or not target:
            raise self._missing(dialect.target_from if method else dialect.method_from)
        if not (method.isalpha() or _IS_METHOD(method)):
            raise bad_request(dialect.method_from, "is not a method")
        if rules.needs_host and not host:
            raise self._missing(dialect.host_from)
        try:
            host_name = read_host(host) if host and rules.needs_host else ""
            found = rules.match(method.decode(), host_name, read_path(target, self._allow_encoded_slashes))
        except ValueError as error:
            raise refusal(Code.BAD_REQUEST, f"The request is ambiguous: {error}", field=dialect.target_from) from None
        if found is None:
            raise refusal(Code.ROUTE_DENIED)
        return found

    def _match_overrides(
        self, rules: Rules, own: tuple[Rule, str | None], headers: Headers, host: bytes | None, target: bytes | None
    ) -> tuple[Rule, str | None]:
        """Whether the application obeys an override is not known, so the request must pass as every method."""
        found = [own]
        for method, header in overrides_of(headers).items():
            if not _IS_METHOD(method):
                raise bad_request(header, "is not a method")
            if len(found) > _MOST_OVERRIDES:
                raise bad_request(header, f"at most {_MOST_OVERRIDES} methods may be named")
            found.append(self._match(rules, method, host, target))
        tenants = {tenant_id for _, tenant_id in found if tenant_id is not None}
        if len(tenants) > 1:
            raise refusal(Code.TENANT_DENIED, reason="the routes of the request's methods name different tenants")
        return all_of([rule for rule, _ in found]), next(iter(tenants), None)

    def _is_preflight(self, scope: Scope, headers: Headers) -> bool:
        return (
            b"access-control-request-method" in headers
            and b"origin" in headers
            and self._dialect.read(scope, headers)[0] == b"OPTIONS"
            and credential_of(headers, self._services.shared_keys)[0] is Kind.NONE
            and not overrides_of(headers)  # a browser sends none, and the application might act on one
        )

    def _require_same_site(self, scope: Scope, headers: Headers) -> None:
        method, host, _ = self._dialect.read(scope, headers)
        hosts = ((host or b"").decode("latin-1"),)
        methods = (method or b"", *overrides_of(headers))
        if is_cross_site(headers, hosts, True) and any(each.decode("latin-1") not in SAFE_METHODS for each in methods):
            raise Refused(CROSS_SITE)

    async def answer(self, scope: Scope, receive: Receive) -> tuple[Code, Answer]:
        services, peer = self._services, peer_of(scope)
        if not self._is_trusted(peer):
            raise refusal(Code.UNTRUSTED_PROXY, setting="server.trusted_proxies", peer=format_address(peer))
        headers = headers_of(scope)
        preflight = self._allow_preflight and self._is_preflight(scope, headers)
        rule, tenant_id = _WITHOUT_ROUTES
        if self._rules is not None:
            method, host, target = self._dialect.read(scope, headers)
            if preflight:  # it stands for the request that it asks about
                method = headers[b"access-control-request-method"]
            rule, tenant_id = self._match(self._rules, method, host, target)
            if not OVERRIDE_HEADERS.isdisjoint(headers):
                rule, tenant_id = self._match_overrides(self._rules, (rule, tenant_id), headers, host, target)
        if preflight or rule.public:
            return _VALID, (200, NOBODY, b"")

        credential = credential_of(headers, services.shared_keys, self._cookie, _JOB in rule.principals)
        if credential[0] is _COOKIE:
            self._require_same_site(scope, headers)
        address = address_of(peer, headers, self._trusted)
        picked = text_of(headers, b"x-org-id") if b"x-org-id" in headers else None
        facts = Facts(
            address,
            principals=rule.principals,
            scopes=rule.scopes,
            tenant_id=tenant_id,
            cost=rule.cost,
            costs=rule.costs,
            picked_tenant=picked,
            guarded=True,
        )
        outcome, quota = await services.verifier.verify(credential, facts)
        if isinstance(outcome, Denial):
            if outcome.code.status == 401 and outcome.code is not Code.MISSING_KEY:
                services.guard.count(address, outcome)
            return outcome.code, self.refuse(outcome, quota_headers(quota))

        if outcome.check_headers is None:
            outcome.check_headers = identity_lines(outcome)
        token = services.exchange.upstream_token(outcome) if self._issue_token else b""
        return _VALID, (200, identity_headers(outcome.check_headers, token).with_quota(quota), b"")

    def refuse(self, denial: Denial, extra: Sequence[Header] = ()) -> Answer:
        status, headers, body = denial_answer(denial, extra)
        repeated = body if len(body) <= _MOST_IN_HEADER else as_bytes(denial.as_json() | {"details": {}})
        if self._settings.plain_statuses and status != 401 and status < 500:
            status = 403
        return status, [*headers, (b"x-auth-error", repeated.replace(b"\x7f", b"\\u007f"))], body
