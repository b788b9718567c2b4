"""What a reload takes from the settings as they are now, and what has to wait for a restart."""

import logging
from dataclasses import replace

from sidecar.config.load import SETTING_NAMES, Config
from sidecar.config.settings import Settings

log = logging.getLogger(__name__)

_RELOADED = ("routes", "check", "cors", "identity", "legacy", "console")
_CERTIFICATE = ("tls_cert", "tls_key")


def _value(settings: Settings, name: str) -> object:
    section, _, field = name.partition(".")
    return getattr(getattr(settings, section), field)


def warn_of_headers(settings: Settings) -> None:
    if names := ", ".join(settings.check.headers):
        log.warning(
            "behind a proxy, a client can forge check.headers (%s) until the recipe is made again with "
            "`sidecar proxy-config`. The gateway needs nothing",
            names,
        )


def reloaded(running: Config) -> Config:
    """Raises SetupError for a bad file. Logs the changes that it leaves out."""
    found, old = running.read_again(), running.settings
    taken = {name: getattr(found.settings, name) for name in _RELOADED}
    if old.server.tls_cert and found.settings.server.tls_cert:
        taken["server"] = old.server.model_copy(update={n: getattr(found.settings.server, n) for n in _CERTIFICATE})
    settings = old.model_copy(update=taken)
    secrets = replace(found.secrets, peppers=running.secrets.peppers)
    left_out = [name for name in SETTING_NAMES if _value(settings, name) != _value(found.settings, name)]
    left_out += ["KEY_HASH_SECRET"] * (secrets.peppers != found.secrets.peppers)
    left_out += ["DATABASE_URL"] * (running.database_url != found.database_url)
    if left_out:
        log.warning("these have changed, and take a restart: %s", ", ".join(left_out))
    if not settings.check.headers.keys() <= old.check.headers.keys():
        warn_of_headers(settings)
    return replace(running, settings=settings, secrets=secrets)
