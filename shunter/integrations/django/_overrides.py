"""What a project has changed in its runserver command, and whether Shunter can honour that."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from typing import Any

from django.core.management.commands import runserver

from ..._libraries import reloader_internals

_STOCK_PACKAGES = ("django.", "daphne.", f"{__package__}.")
# The methods that are still running when runserver starts its reloader.
_OUTER_METHODS = ("run_from_argv", "execute", "handle", "run")
# Daphne's options for its own server, with their defaults.
_DAPHNE_OPTIONS = {
    "http_timeout": ("--http_timeout", None),
    "websocket_handshake_timeout": ("--websocket_handshake_timeout", 5),
    "websocket_max_message_size": ("--websocket-max-message-size", None),
    "websocket_max_frame_size": ("--websocket-max-frame-size", None),
}


def is_stock(member: object) -> bool:
    """Whether a method or a class is Django's or Daphne's, or Shunter's stand-in for one."""
    # functools.wraps copies __module__ to a wrapper, but not __globals__.
    module = getattr(member, "__globals__", {}).get("__name__") or member.__module__
    return str(module).startswith(_STOCK_PACKAGES)


def overrides(command: Any, name: str) -> bool:
    return any(_own_methods(command, name))


def _own_methods(command: Any, name: str) -> Iterator[Any]:
    members = (vars(it).get(name) for it in type(command).__mro__)
    return (it for it in members if it is not None and not is_stock(it))


def why_shunter_cannot_serve(command: Any, options: dict[str, Any]) -> str | None:
    """Return what Shunter would have to ignore in order to serve for this command, if anything."""
    owner = f"{type(command).__module__}.{type(command).__qualname__}"
    if not isinstance(command, runserver.Command):
        return f"{owner} is not a subclass of Django's runserver command"
    if not is_stock(command.server_cls):
        return f"{owner} has a server_cls of its own"
    if hasattr(command, "log_action") and overrides(command, "log_action"):
        return f"{owner} overrides log_action, which only Daphne's server calls"
    for name, (flag, default) in _DAPHNE_OPTIONS.items():
        if options.get(name, default) != default:
            return f"{flag} is an option of Daphne's server"
    for name in (*_OUTER_METHODS, "inner_run"):
        for method in _own_methods(command, name):
            if fault := _fault_of(method, name, options.get("use_reloader", True)):
                return f"{name}() in {method.__module__} {fault}"
    return None


def _fault_of(method: Any, name: str, uses_reloader: bool) -> str | None:
    try:
        # The application does not depend on the text of this file.
        with reloader_internals.Unobserved():
            tree = ast.parse(textwrap.dedent(inspect.getsource(method)))
    except (OSError, TypeError, SyntaxError):
        return "has no source that Shunter can read" if name == "inner_run" else None
    if name in ("handle", "inner_run") and name not in _attributes(tree):
        return f"does not call Django's {name}()"
    if name == "inner_run":
        is_moved = _attributes(tree, ast.Store) & {"addr", "port", "server_cls"}
        return "chooses the address or the server" if is_moved else None
    # A worker leaves these methods by an exception before it serves. Their cleanup would run then.
    if uses_reloader and any(map(_cleans_up_after_serving, ast.walk(tree))):
        return "runs the server inside a `with` or `try ... finally` block"
    return None


def _cleans_up_after_serving(node: ast.AST) -> bool:
    match node:
        case ast.With(body=body) | ast.Try(body=body, finalbody=[_, *_]):
            return any(map(_serves, (it for statement in body for it in ast.walk(statement))))
    return False


def _serves(node: ast.AST) -> bool:
    """Whether this names the next method on the way to the server, unlike `subprocess.run`."""
    match node:
        case ast.Attribute(attr="run_with_reloader") | ast.Name(id="run_with_reloader"):
            return True
        case ast.Attribute(value=subject, attr=name) if name in _OUTER_METHODS:
            text = ast.unparse(subject)
            return text == "self" or text.startswith("super(") or text.endswith("Command")
    return False


def _attributes(tree: ast.AST, use: type[ast.expr_context] = ast.Load) -> set[str]:
    nodes = ast.walk(tree)
    return {it.attr for it in nodes if isinstance(it, ast.Attribute) and isinstance(it.ctx, use)}
