"""The listening address, and its TLS certificate."""

import socket
import ssl
from errno import EADDRINUSE

from sidecar.config.settings import Server
from sidecar.core.errors import SetupError

_REACHED_AT = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def cannot_listen(host: str, port: int, error: OSError | UnicodeError) -> SetupError:
    hint = ". Choose another with --port or SIDECAR_SERVER__PORT" if getattr(error, "errno", 0) == EADDRINUSE else ""
    return SetupError(f"cannot listen on {host} port {port}: {getattr(error, 'strerror', None) or error}{hint}")


def bind(host: str, port: int, shared: bool = False) -> socket.socket:
    """Bound, and not yet listening. Workers each have a `shared` one, among which the kernel deals connections."""
    try:
        # IPv4 first, since that is what most clients take `localhost` for.
        family, kind, protocol, _, address = min(socket.getaddrinfo(host, port, proto=socket.IPPROTO_TCP))
        listener = socket.socket(family, kind, protocol)
    except (OSError, UnicodeError) as error:
        raise cannot_listen(host, port, error) from None
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if shared:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        listener.bind(address)
    except OSError as error:
        listener.close()
        raise cannot_listen(host, port, error) from None
    return listener


def url_of(settings: Server, port: int) -> str:
    host = _REACHED_AT.get(settings.host, settings.host)
    return f"{'https' if settings.tls_cert else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"


def tls_context(settings: Server) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    return renew_certificate(ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), settings)


def renew_certificate(context: ssl.SSLContext, settings: Server) -> ssl.SSLContext:
    try:
        context.load_cert_chain(settings.tls_cert or "", settings.tls_key, password="")  # never a prompt
    except OSError as error:
        reason = "they are not an unencrypted PEM pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise SetupError(f"cannot use server.tls_cert and server.tls_key: {reason}") from None
    return context
