"""All that Shunter uses of uvicorn beyond Config's keywords, Server.serve() and its command.

uvicorn may change any of this in any release, and we set no upper limit on its version. So each
part is named here, and its absence stops the start with a message instead of a later request.
"""

import asyncio
import contextlib
import importlib
import inspect
import itertools
import logging
import os
import pkgutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from types import FrameType
from typing import Any

import uvicorn
from starlette.types import ASGIApp, Scope

from ._errors import StartupError

VERSION = uvicorn.__version__
_NEWEST_TESTED = "0.58"

CONFIG_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(uvicorn.Config).parameters.items()
    if name != "app"
}
# Options that uvicorn has gained since 0.30. Shunter has its own code for those with a default.
OWN_DEFAULTS = {
    "limit_max_requests_jitter": 0,
    "reset_contextvars": False,
    "timeout_lame_duck": 0,
    "timeout_worker_healthcheck": 5,
}
UNAVAILABLE = {"http2", "limit_connection_max_age", "ssl_context_factory"} - CONFIG_DEFAULTS.keys()
# Whether uvicorn, with neither --workers nor --reload, imports the app before it sets its signal
# handlers. In every other case the app is imported afterwards, and its own handlers win.
IMPORTS_BEFORE_HANDLING_SIGNALS = hasattr(uvicorn.Config, "load_app")

_missing: list[str] = []


def _part(name: str, *attributes: str) -> Any:
    """Import a part of uvicorn, and record it as missing if it or an attribute is not there.

    This raises nothing, because `import shunter` must not fail for what only the servers need.
    """
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        _missing.append(name.replace(":", "."))
        return None
    _missing.extend(_lacking(found, attributes))
    return found


def _lacking(kind: Any, attributes: Iterable[str]) -> list[str]:
    """Return the full names of the attributes that the class lacks.

    An instance attribute counts as present if a method mentions it, so no instance has to be made.
    """
    used = {
        name
        for base in getattr(kind, "__mro__", ())
        for method in vars(base).values()
        if inspect.isfunction(method)
        for name in method.__code__.co_names
    }
    return [
        f"{kind.__module__}.{kind.__name__}.{name}"
        for name in attributes
        if name not in used and not hasattr(kind, name)
    ]


LOG_LEVELS: Mapping[str, int] = _part("uvicorn.config:LOG_LEVELS")
ClientDisconnected: type[OSError] = _part("uvicorn.protocols.utils:ClientDisconnected")
path_with_query: Callable[[Scope], str] = _part(
    "uvicorn.protocols.utils:get_path_with_query_string"
)
_client_address: Callable[[Scope], str] = _part("uvicorn.protocols.utils:get_client_addr")
access_logger = logging.getLogger("uvicorn.access")
HANDSHAKE_RECORD = '%s - "WebSocket %s"'
ImportFromStringError: type[Exception] = _part("uvicorn.importer:ImportFromStringError")
import_from_string: Callable[[str], Any] = _part("uvicorn.importer:import_from_string")
UVICORN_FOLDER = os.path.join(os.path.dirname(uvicorn.__file__), "")
_CHOICES: dict[str, Mapping[str, str | None]] = {
    "http": _part("uvicorn.config:HTTP_PROTOCOLS"),
    "ws": _part("uvicorn.config:WS_PROTOCOLS"),
    "lifespan": _part("uvicorn.config:LIFESPAN"),
}
_part("uvicorn.lifespan.on:LifespanOn")  # now, so that it does not seem part of the app's import
_FileFilter = _part("uvicorn.supervisors.watchfilesreload:FileFilter", "exclude_dirs")
_part("uvicorn.server:ServerState", "connections", "tasks", "total_requests")
_part("uvicorn:Server", "server_state", "on_tick", "capture_signals", "should_exit", "force_exit")
_part("uvicorn:Server", "handle_exit")
_part(
    "uvicorn:Config",
    *("load", "loaded_app", "is_ssl", "ssl"),
    *("http_protocol_class", "ws_protocol_class", "lifespan_class"),
    "get_loop_factory" if hasattr(uvicorn.Config, "get_loop_factory") else "setup_event_loop",
)

# Those whose one use of call_later() is the keep-alive timeout, and that write a head by itself.
_KNOWN_PROTOCOLS = tuple(f"uvicorn.protocols.http.{it}_impl" for it in ("httptools", "h11", "zttp"))
_NUMBER = "shunter.connection"


def check_parts() -> None:
    _refuse_without(_missing)


def _refuse_without(missing: list[str]) -> None:
    if missing:
        raise StartupError(
            f"Shunter cannot work with uvicorn {VERSION}, which lacks {', '.join(missing)}."
            f" Upgrade Shunter, or install a uvicorn from 0.30 to {_NEWEST_TESTED}."
        )


def load(config: uvicorn.Config) -> None:
    """Load the config, and check that its protocol and lifespan have the parts that we use.

    Protocols cost time and memory to import, so only a process that loads them checks them.
    """
    config.load()
    http: Any = config.http_protocol_class
    missing = _lacking(config.lifespan_class, ("startup", "shutdown", "should_exit", "state"))
    if http.__module__ in _KNOWN_PROTOCOLS:
        attributes = ("transport", "loop", "cycle", "shutdown", "handle_websocket_upgrade")
        missing += _lacking(http, (*attributes, "response_complete", "app_state"))
        keywords = {"config", "server_state", "app_state"} - {*inspect.signature(http).parameters}
        missing += [f"{http.__name__}({name}=)" for name in sorted(keywords)]
    _refuse_without(missing)


def wrap_loaded_app(config: uvicorn.Config, wrap: Callable[[ASGIApp], ASGIApp]) -> None:
    config.loaded_app = wrap(config.loaded_app)


def import_protocols(options: Mapping[str, Any]) -> None:
    """Import what `load` would, as far as that is uvicorn's own."""
    for name in filter(None, (table.get(options[option]) for option, table in _CHOICES.items())):
        with contextlib.suppress(ImportError):
            importlib.import_module(name.partition(":")[0])


def loop_factory(config: uvicorn.Config) -> Callable[[], asyncio.AbstractEventLoop] | None:
    if hasattr(config, "get_loop_factory"):
        return config.get_loop_factory()
    # Before 0.36, uvicorn would replace the process's event loop policy, which is ours to set.
    if config.loop not in ("auto", "uvloop"):
        return {"none": None, "asyncio": asyncio.SelectorEventLoop}[config.loop]
    try:
        import uvloop
    except ImportError:
        if config.loop == "uvloop":
            raise
        return asyncio.SelectorEventLoop
    return uvloop.new_event_loop


def config_for_app_alone(app: Any, **options: Any) -> uvicorn.Config:
    """Return a Config for an app that is behind another server. It leaves logging as it is, and
    loading it imports no protocol."""
    return uvicorn.Config(
        app, http=asyncio.Protocol, ws="none", proxy_headers=False, log_config=None, workers=1,
        **options,
    )  # fmt: skip


def log_access(scope: Scope, status: int) -> None:
    """Write the record that uvicorn's protocols write as a response starts."""
    if access_logger.isEnabledFor(logging.INFO) and access_logger.hasHandlers():
        request = scope["method"], path_with_query(scope), scope["http_version"]
        access_logger.info('%s - "%s %s HTTP/%s" %d', _client_address(scope), *request, status)


def log_handshake(scope: Scope, event: Mapping[str, Any]) -> None:
    """Write the record that uvicorn's protocols write for an app's first event on a WebSocket."""
    is_accepted = event.get("type") == "websocket.accept"
    outcome = "[accepted]" if is_accepted else event.get("status", 403)
    text = f"{HANDSHAKE_RECORD} {str(outcome).replace('%', '%%')}"
    logging.getLogger("uvicorn.error").info(text, _client_address(scope), path_with_query(scope))


class ReloadFilter:
    """uvicorn's reading of --reload-dir, --reload-include and --reload-exclude."""

    def __init__(self, app: str, options: Mapping[str, Any]) -> None:
        names = ("reload_dirs", "reload_includes", "reload_excludes")
        config = uvicorn.Config(
            app, reload=True, log_config=None, **{name: options[name] for name in names}
        )
        self.folders = [str(folder) for folder in config.reload_dirs]
        self.includes, self.excludes = config.reload_includes, config.reload_excludes
        inner = _FileFilter(config)
        self.excluded_folders: list[Path] = [folder.resolve() for folder in inner.exclude_dirs]
        inner.exclude_dirs = self.excluded_folders
        self.accepts: Callable[[Path], bool] = inner


def make_lifespan(config: uvicorn.Config, logger: Any) -> Any:
    """Return uvicorn's lifespan object, set up to log its errors to `logger`."""
    lifespan = config.lifespan_class(config)
    lifespan.logger = logger
    return lifespan


def has_failed(lifespan: Any) -> bool:
    return bool(lifespan.should_exit)


def wrap_transports(config: uvicorn.Config, wrap: Callable[[asyncio.Transport], Any]) -> None:
    """Have HTTP write to `wrap(transport)`, whose release() gives the transport to a WebSocket.

    A protocol whose workings we do not know is left as it is.
    """
    base: Any = config.http_protocol_class
    if base.__module__ not in _KNOWN_PROTOCOLS:
        return

    class WrappingProtocol(base):  # type: ignore[misc]
        def connection_made(self, transport: asyncio.Transport) -> None:
            super().connection_made(transport)
            self.transport = wrap(transport)

        def handle_websocket_upgrade(self, *arguments: Any) -> None:
            self.transport = self.transport.release()
            super().handle_websocket_upgrade(*arguments)

    config.http_protocol_class = WrappingProtocol


def connection_number(scope: Scope) -> int | None:
    """Return the number that `number_connections` gave to the request's connection.

    The number travels in the lifespan's state, which is unused in a server that runs no lifespan.
    """
    number: int | None = scope.get("state", {}).get(_NUMBER)
    return number


class SignalReceiver(uvicorn.Server):
    """A server that serves nothing, and whose `handle_exit` is a worker's signal handler.

    Libraries learn of a shutdown by patching Server.handle_exit, or by reading `should_exit` from
    the object that the handler is bound to.
    """

    def __init__(self) -> None:
        super().__init__(uvicorn.Config("", log_config=None, workers=1))
        self.received: int | None = None
        self.on_signal: Callable[[], object] = lambda: None

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self.received = self.received or sig
        super().handle_exit(sig, frame)  # looked up now, so that a later patch is called
        self.on_signal()


class ServerWithoutSignals(uvicorn.Server):
    """A uvicorn server that sets no signal handlers.

    uvicorn's own handlers would end the process before our workers have shut down.
    """

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield

    def refuse_connections(self, is_refused: Callable[[int], bool]) -> None:
        """Close each new connection for whose file descriptor `is_refused` returns true."""
        base: Any = self.config.http_protocol_class

        class RefusingProtocol(base):  # type: ignore[misc]
            def connection_made(self, transport: asyncio.Transport) -> None:
                super().connection_made(transport)
                if (held := transport.get_extra_info("socket")) and is_refused(held.fileno()):
                    transport.abort()

        self.config.http_protocol_class = RefusingProtocol

    def number_connections(self) -> None:
        """Give each connection a number. Call this after all else that changes the protocol."""
        kind: Any = self.config.http_protocol_class
        numbers = itertools.count()

        def make(*, app_state: object, **others: Any) -> Any:
            return kind(app_state={_NUMBER: next(numbers)}, **others)

        self.config.http_protocol_class = make  # type: ignore[assignment]

    def hang_up(self, number: int) -> None:
        """Close that connection, but only after the reply that it may have gone on to."""
        for connection in list(self.server_state.connections):
            if getattr(connection, "app_state", {}).get(_NUMBER) == number:
                Connections.shut(connection)

    def cancel_requests(self) -> None:
        self.force_exit = True
        for request in self.server_state.tasks:
            request.cancel()


class Connections:
    """uvicorn's protocols and their shared state, for a worker that does its own accepting."""

    def __init__(self, config: uvicorn.Config, open_connections: set[Any]) -> None:
        self._config = config
        self._server = uvicorn.Server(config)
        self._state = self._server.server_state
        self.open = self._state.connections = open_connections
        self.tasks = self._state.tasks

    @property
    def total_requests(self) -> int:
        return self._state.total_requests

    async def tick(self, count: int) -> None:
        """Update the default headers. Call it ten times a second, counting from 0."""
        await self._server.on_tick(count)

    def protocol_factory(
        self, lifespan: Any, keep_alive_loop: Callable[[asyncio.AbstractEventLoop], Any]
    ) -> Callable[[], asyncio.Protocol]:
        """Return a function that makes the protocol for a new connection.

        A protocol whose only timer is its keep-alive gets `keep_alive_loop(loop)` as its loop.
        """
        kind: Any = self._config.http_protocol_class
        is_known = kind.__module__ in (__name__, *_KNOWN_PROTOCOLS)

        def make() -> Any:
            protocol = kind(config=self._config, server_state=self._state, app_state=lifespan.state)
            if is_known:
                protocol.loop = keep_alive_loop(protocol.loop)
            return protocol

        return make

    def retire(self, within: float) -> None:
        """Have uvicorn, if it can, tell clients to reconnect. For HTTP/2 there is no other way."""
        self._state.lame_duck = True
        for connection in list(self.open):
            retire = getattr(connection, "retire", None)
            if retire is not None and "within" in inspect.signature(retire).parameters:
                retire(within=within)

    @staticmethod
    def is_answering(connection: Any) -> bool:
        cycle = getattr(connection, "cycle", None)
        return cycle is not None and not cycle.response_complete

    def is_open_websocket(self, connection: Any) -> bool:
        """Return whether this is a WebSocket that the app has accepted.

        Shutting one before it is accepted would refuse it with 500, not close it with 1012.
        """
        if type(connection) is not self._config.ws_protocol_class:
            return False
        if (handshake := getattr(connection, "handshake_completed_event", None)) is not None:
            return bool(handshake.is_set())
        return bool(getattr(connection, "handshake_complete", True))

    @staticmethod
    def shut(connection: Any) -> None:
        if not connection.transport.is_closing():
            connection.shutdown()
