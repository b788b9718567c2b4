"""`sidecar serve`: takes the port, starts one process or several, and says what to do next."""

import logging
import os
import shlex
import shutil
import signal
import sys
from functools import partial

from sidecar.config.load import URL_FILE, Config
from sidecar.config.secrets import SECRETS_FILE
from sidecar.logs import configure_logging
from sidecar.server.sockets import bind, tls_context, url_of
from sidecar.server.supervisor import Supervisor
from sidecar.server.worker import Post, run_worker

log = logging.getLogger(__name__)


def _own_command() -> str:
    """How to run this program again from the same directory."""
    program = sys.argv[0]
    if program.endswith("__main__.py"):
        return shlex.join([sys.executable, "-m", "sidecar"])
    on_path = shutil.which("sidecar")
    return "sidecar" if on_path and os.path.samefile(on_path, program) else shlex.quote(program)  # noqa: PTH121


def _announce(config: Config, url: str) -> None:
    if config.database_url:
        log.info("listening on %s, with PostgreSQL at %s", url, config.database_url.where)
        return
    (config.data_dir / URL_FILE).write_text(url + "\n")
    log.info("listening on %s, with SQLite in %s", url, config.data_dir)
    if (config.data_dir / SECRETS_FILE).exists():
        log.info(
            "secrets are in %s: keep a copy, since the store is useless without them", config.data_dir / SECRETS_FILE
        )
    place = f"SIDECAR_DATA_DIR={shlex.quote(str(config.data_dir))} " if "SIDECAR_DATA_DIR" in os.environ else ""
    log.info("next: %s%s keys create --tenant acme --name first", place, _own_command())


def serve(config: Config) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])  # until there is something to reload
    settings = config.settings.server
    configure_logging(config.settings.log.level, config.settings.log.format)
    for warning in config.database_url.warnings if config.database_url else ():
        log.warning("%s", warning)
    tls_context(settings)  # so that a bad certificate stops the start before the store is touched
    # Not shared even with workers, or the port of another sidecar would be joined instead of found taken.
    listener = bind(settings.host, settings.port)
    port = listener.getsockname()[1]
    url = url_of(settings, port)
    announce = partial(_announce, config, url)
    if settings.workers == 1:
        run_worker(config, listener, url, announce, Post())
    else:
        listener.close()
        with bind(settings.host, port, shared=True):  # keeps the port while no worker has it
            Supervisor(config, port, url).run(announce)
    log.info("stopped")
