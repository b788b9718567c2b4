"""DATABASE_URL, in the spellings that ORMs and hosting providers hand out, made into one that asyncpg takes."""

import difflib
import os
import re
import ssl
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote, unquote, urlencode

from sidecar.core.errors import SetupError

_SCHEME = re.compile(r"(?:jdbc:)?postgres(?:ql)?(?:\+\w+)?://", re.IGNORECASE)
_HOST = r"(?:\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_.%-]*)(?::[0-9]{1,5})?"
_PARTS = re.compile(rf"(?:([^/?#]*)@)?({_HOST}(?:,{_HOST})*)(/[^/?#@]*)?(?:\?([^#]*))?")
_SSL_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
_SSL_SWITCH = {"true": "require", "1": "require", "false": "disable", "0": "disable", "no-verify": "require"}
_PASSED_ON = frozenset({
    "host", "port", "dbname", "user", "password", "passfile", "application_name", "options", "target_session_attrs",
    "sslmode", "sslcert", "sslkey", "sslrootcert", "sslcrl", "sslpassword", "sslnegotiation",
    "ssl_min_protocol_version", "ssl_max_protocol_version",
})  # fmt: skip
# Tuning meant for another client's pool. Our tables have a schema of their own, and our timeouts are fixed.
_IGNORED = frozenset({
    "schema", "currentschema", "search_path", "connection_limit", "pool_timeout", "connect_timeout", "socket_timeout",
    "statement_cache_size", "prepared_statement_cache_size", "max_idle_connection_lifetime", "max_connection_lifetime",
    "keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "client_encoding", "supa",
    "uselibpqcompat",
})  # fmt: skip
_UNSUPPORTED_PROTECTIONS = ("channel_binding", "gssencmode")


@dataclass(frozen=True)
class DatabaseUrl:
    dsn: str = field(repr=False)
    where: str  # host and database, safe to show
    pooled: bool = False
    system_roots: bool = False  # verify the server's certificate and name against the system's authorities
    warnings: tuple[str, ...] = ()

    def connect_arguments(self) -> dict[str, Any]:
        """For `asyncpg.connect`."""
        return {"dsn": self.dsn} | ({"ssl": ssl.create_default_context()} if self.system_roots else {})


def _problem(text: str) -> SetupError:
    """Never quotes the URL: where it is misread, any part of it may be the password."""
    return SetupError(f"DATABASE_URL {text}")


def _settle_tls(options: dict[str, str]) -> bool:
    if (switch := options.pop("ssl", None)) is not None:
        options.setdefault("sslmode", switch.lower())
    if (accept := options.pop("sslaccept", None)) is not None:
        if accept not in ("strict", "accept_invalid_certs"):
            raise _problem("has an sslaccept that is neither strict nor accept_invalid_certs")
        if accept == "strict":
            options["sslmode"] = "verify-full"
    if "sslcert" in options and "sslkey" not in options and "sslrootcert" not in options:
        options["sslrootcert"] = options.pop("sslcert")  # Prisma's name for the authority's certificate
    if "sslmode" in options:
        options["sslmode"] = _SSL_SWITCH.get(options["sslmode"], options["sslmode"])
        if options["sslmode"] not in _SSL_MODES:
            raise _problem(f"has an sslmode that is none of {', '.join(_SSL_MODES)}")
    if options.get("sslrootcert") == "system":
        del options["sslrootcert"]
        options["sslmode"] = "verify-full"
        return True
    has_root = "sslrootcert" in options or "PGSSLROOTCERT" in os.environ
    # Not through Path, which raises for a user with no home directory.
    has_root |= os.path.exists(os.path.expanduser("~/.postgresql/root.crt"))  # noqa: PTH110, PTH111
    return options.get("sslmode") == "verify-full" and not has_root


def parse_database_url(text: str) -> DatabaseUrl:
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    scheme = _SCHEME.match(text)
    if not scheme:
        raise _problem("must start with postgresql://; leave it unset to use SQLite")
    parts = _PARTS.fullmatch(text, scheme.end())
    if not parts or re.search("[\x00-\x1f\ud800-\udfff]", text):
        raise _problem("does not parse: percent-encode any '#', '/' or '?' in the password, and check the port")
    login, hosts, database, query = (part or "" for part in parts.groups())
    pairs = [pair.partition("=") for pair in query.split("&") if pair]
    if any("@" in name or not equals for name, equals, _ in pairs):
        raise _problem("has a parameter that is not name=value: percent-encode any '?' in the password")
    options = {unquote(name).lower(): unquote(value) for name, _, value in pairs}

    pooled = options.pop("pgbouncer", "").lower() in ("true", "1")
    warnings = tuple(
        f"DATABASE_URL asks for {name}=require, which the driver cannot do, so that protection is off; "
        "use sslmode=verify-full to authenticate the server"
        for name in _UNSUPPORTED_PROTECTIONS
        if options.pop(name, None) == "require"
    )
    system_roots = _settle_tls(options)
    for name in options.keys() - _PASSED_ON - _IGNORED:
        near = difflib.get_close_matches(name, _PASSED_ON, n=1)
        shown = name if re.fullmatch(r"[a-z_]{1,40}", name) else "?"
        raise _problem(f"has an unknown parameter, {shown}" + (f"; did you mean {near[0]}?" if near else ""))

    kept = urlencode({name: value for name, value in options.items() if name in _PASSED_ON}, quote_via=quote)
    login = quote(login, safe=":%") + "@" if login else ""
    dsn = f"postgresql://{login}{hosts}{database}" + (f"?{kept}" if kept else "")
    return DatabaseUrl(dsn, f"{hosts or options.get('host', 'localhost')}{database}", pooled, system_roots, warnings)
