"""The sockets that --host and --port, --uds or --fd ask for."""

import contextlib
import errno
import logging
import os
import socket
import stat
from collections.abc import Iterator, Sequence

import uvicorn

from .._config.settings import Settings
from .._errors import StartupError

logger = logging.getLogger("uvicorn.error")


@contextlib.contextmanager
def listeners(config: uvicorn.Config) -> Iterator[list[socket.socket]]:
    """Bind, but do not listen yet: an open port tells balancers that the app has started."""
    with contextlib.ExitStack() as stack:
        try:
            if config.fd is not None:
                sockets = [stack.enter_context(socket.socket(fileno=config.fd))]
            elif config.uds is not None:
                sockets = [_bind_unix(os.fspath(config.uds), stack)]
            else:
                sockets = _bind_tcp(config.host, int(config.port), stack)
            for each in sockets:
                each.set_inheritable(False)
                if each.family != socket.AF_UNIX:  # Accepted connections inherit this.
                    each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        except (OSError, UnicodeError) as error:
            raise _cannot_listen(config, error) from None
        yield sockets


def start_listening(sockets: Sequence[socket.socket], config: uvicorn.Config) -> None:
    try:
        for each in sockets:
            each.listen(config.backlog)
    except OSError as error:  # Another server took the port while the app was starting.
        raise _cannot_listen(config, error) from None


def announce(sockets: Sequence[socket.socket], config: uvicorn.Config) -> None:
    place = base_url(sockets, config) or f"unix socket {sockets[0].getsockname()}"
    logger.info("Shunter running on %s (Press CTRL+C to quit)", place)


def base_url(sockets: Sequence[socket.socket], config: uvicorn.Config) -> str:
    """Return the server's URL without a path, or an empty string for a Unix socket."""
    if sockets[0].family == socket.AF_UNIX:
        return ""
    address = sockets[0].getsockname()
    host = config.host if config.fd is None and config.host else address[0]
    return _url(config.is_ssl, host, address[1])


def locks_page_address(settings: Settings) -> str | None:
    """Return where /debug/locks is, if it is served. A worker has no socket to ask, so this is
    only the path unless the options name the host and the port."""
    if not (settings.reload or settings.debug_token):
        return None
    options = settings.uvicorn_options
    host, port = options["host"], int(options["port"])
    if options["uds"] is not None or options["fd"] is not None or not (host and port):
        return settings.debug_path
    is_ssl = bool(options["ssl_certfile"] or options.get("ssl_context_factory"))
    return _url(is_ssl, host, port) + settings.debug_path


def _url(is_ssl: bool, host: str, port: int) -> str:
    return f"{'https' if is_ssl else 'http'}://{_host_and_port(host, port)}"


def _host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _cannot_listen(config: uvicorn.Config, error: Exception) -> StartupError:
    if config.fd is not None:
        place = f"--fd {config.fd}"
    elif config.uds is not None:
        place = f"--uds {config.uds}"
    else:
        place = _host_and_port(config.host or "", config.port)
    return StartupError(f"Cannot listen on {place}: {getattr(error, 'strerror', None) or error}.")


def _bind_tcp(host: str | None, port: int, stack: contextlib.ExitStack) -> list[socket.socket]:
    found = socket.getaddrinfo(host or None, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    addresses = list(dict.fromkeys(found))
    sockets: list[socket.socket] = []
    unavailable = OSError()
    for family, kind, protocol, _, address in addresses:
        try:
            made = stack.enter_context(socket.socket(family, kind, protocol))
            made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if family == socket.AF_INET6 and len(addresses) > 1:
                made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            made.bind((address[0], port, *address[2:]))
        except OSError as error:
            # "localhost" names ::1 even on a machine that has no IPv6.
            if error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
                raise
            unavailable = error
        else:
            sockets.append(made)
            port = made.getsockname()[1]  # With port 0, all addresses get the same free one.
    if not sockets:
        raise unavailable
    return sockets


def _bind_unix(path: str, stack: contextlib.ExitStack) -> socket.socket:
    permissions = 0o666
    with contextlib.suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        mode = os.stat(path).st_mode
        probe.setblocking(False)
        # Only a socket that a dead server left behind may be removed.
        if stat.S_ISSOCK(mode) and probe.connect_ex(path) == errno.ECONNREFUSED:
            permissions = stat.S_IMODE(mode)
            os.unlink(path)
    made = stack.enter_context(socket.socket(socket.AF_UNIX))
    made.bind(path)
    stack.callback(_unlink_if_ours, os.path.abspath(path), os.stat(path))
    os.chmod(path, permissions)
    return made


def _unlink_if_ours(path: str, ours: os.stat_result) -> None:
    """Remove the socket's file, unless another server took the path while this one drained."""
    with contextlib.suppress(FileNotFoundError):
        now = os.stat(path)
        if (now.st_ino, now.st_mtime_ns) == (ours.st_ino, ours.st_mtime_ns):
            os.unlink(path)
