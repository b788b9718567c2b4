"""The services that handlers get: everything that a route can call."""

from dataclasses import dataclass, field

from sidecar.clock import Clock
from sidecar.config.settings import Settings
from sidecar.management.audit import AuditLog
from sidecar.management.callers import Callers
from sidecar.management.console_sessions import ConsoleSessions
from sidecar.management.credits import Credits
from sidecar.management.explainer import Explainer
from sidecar.management.feed import Feed
from sidecar.management.key_reader import KeyReader
from sidecar.management.key_writer import KeyWriter
from sidecar.management.mass_revoking import MassRevoker
from sidecar.management.operations import Operations
from sidecar.management.operators import Operators
from sidecar.management.overview import Overview
from sidecar.management.plans import Plans
from sidecar.management.self_service import SelfService
from sidecar.management.suspensions import Suspensions
from sidecar.management.tenants import Tenants
from sidecar.management.usage_reports import UsageReports
from sidecar.management.webhooks import Webhooks
from sidecar.metering.charges import Charges
from sidecar.metrics import Metrics
from sidecar.tokens.issuer import Issuer
from sidecar.verification.exchange import Exchange
from sidecar.verification.failure_guard import FailureGuard
from sidecar.verification.operator_tokens import OperatorTokens
from sidecar.verification.shared_keys import SharedKeys
from sidecar.verification.verifier import Verifier


@dataclass(frozen=True, kw_only=True)
class Services:
    settings: Settings
    public_url: str
    upstream_authorization: str | None = field(repr=False)
    clock: Clock
    metrics: Metrics
    shared_keys: SharedKeys
    guard: FailureGuard
    verifier: Verifier
    callers: Callers
    explainer: Explainer
    issuer: Issuer
    exchange: Exchange
    self_service: SelfService
    key_reader: KeyReader
    key_writer: KeyWriter
    suspensions: Suspensions
    mass_revoker: MassRevoker
    operator_tokens: OperatorTokens
    operators: Operators
    feed: Feed
    webhooks: Webhooks
    plans: Plans
    tenants: Tenants
    credits: Credits
    charges: Charges
    usage_reports: UsageReports
    console: ConsoleSessions
    audit_log: AuditLog
    operations: Operations
    overview: Overview
