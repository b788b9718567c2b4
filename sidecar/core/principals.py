"""Who can be calling, and their rank in a tenant."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum

from sidecar.core.errors import Code, Denial
from sidecar.core.limits import FOREVER
from sidecar.core.scopes import grants


class Principal(StrEnum):
    ADMIN = "admin"
    USER = "user"
    INTEGRATION = "integration"
    APP = "app"
    LEGACY = "legacy"
    JOB = "job"


class Rank(IntEnum):
    """Undoing a disable or a suspension takes at least the rank that imposed it."""

    MEMBER = 1
    TENANT_ADMIN = 2
    OWNER = 3
    OPERATOR = 4


def normal_role(role: str) -> str:
    return role.strip().lower().removeprefix("org:")


@dataclass(frozen=True, slots=True)
class Membership:
    """A user's place in one tenant: the one source of their permissions there."""

    tenant_id: str
    role: str
    scopes: tuple[str, ...]
    slug: str | None = None

    @property
    def rank(self) -> Rank:
        return {"owner": Rank.OWNER, "admin": Rank.TENANT_ADMIN}.get(self.role, Rank.MEMBER)


@dataclass(frozen=True, slots=True)
class Actor:
    """An operator or a user, as management operations and their events know them."""

    principal: Principal
    id: str
    name: str | None = None
    memberships: Mapping[str, Membership] = field(default_factory=dict)
    picked_tenant: str | None = None  # X-Org-Id: the tenant of an operation that names none itself
    # What a named operator is held to. A user whose console link it made is held to its permissions too.
    permissions: tuple[str, ...] = ("*",)
    tenants: frozenset[str] | None = None
    ends_at: int = FOREVER
    is_named: bool = False
    return_url: str | None = None  # where the maker of a console link offers a way back to

    def may(self, permission: str) -> bool:
        if permission == "keys:revoke" and self.may("keys:write"):  # which is every change of a key
            return True
        return grants(self.permissions, permission)

    def reaches(self, tenant_id: str | None) -> bool:
        return self.tenants is None or tenant_id in self.tenants

    @property
    def is_operator(self) -> bool:
        return self.principal is Principal.ADMIN

    def membership(self, picked: str | None) -> Membership | None:
        """The membership that a request picks. Someone with one tenant need not name it."""
        if picked is None and len(self.memberships) == 1:
            return next(iter(self.memberships.values()))
        return None if picked is None else self.memberships.get(picked)


OPERATOR = Actor(Principal.ADMIN, "admin", "Operator")


def wrong_tenant(picked: str | None) -> Denial:
    reason = "no tenant was picked: name one, for example in X-Org-Id" if picked is None else "not the caller's tenant"
    return Denial(Code.TENANT_DENIED, {"reason": reason})
