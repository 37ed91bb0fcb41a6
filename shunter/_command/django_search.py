"""Where a Django project's application is, as far as its source says so without being run."""

import ast
from collections.abc import Iterator
from pathlib import Path

from .._errors import OptionError

SETTINGS_VARIABLE = "DJANGO_SETTINGS_MODULE"


def settings_named_by(manage: Path) -> str | None:
    for node in _nodes(manage):
        match node:
            case (
                ast.Call(args=[ast.Constant(name), ast.Constant(str(value))])
                | ast.Assign(
                    targets=[ast.Subscript(slice=ast.Constant(name))],
                    value=ast.Constant(str(value)),
                )
            ) if name == SETTINGS_VARIABLE:
                return value
    return None


def entry_point_of(settings: str, root: Path) -> tuple[str, bool]:
    """An import string, and whether it is that of a WSGI application. ASGI is preferred."""
    names = settings.split(".")
    packages = [names[:length] for length in range(len(names) - 1, -1, -1)]
    for kind in ("asgi", "wsgi"):
        if named := _setting(f"{kind.upper()}_APPLICATION", root.joinpath(*names)):
            return ":".join(named.rsplit(".", 1)), kind == "wsgi"
        for package in packages:
            if root.joinpath(*package, f"{kind}.py").is_file():
                return f"{'.'.join([*package, kind])}:application", kind == "wsgi"
    raise OptionError(
        f"Found no app for the Django settings {settings} in {root.resolve()}. Tried its"
        " ASGI_APPLICATION and WSGI_APPLICATION, and asgi.py and wsgi.py in the packages around it."
        " Give the app as module:attribute."
    )


def _setting(name: str, module: Path, seen: frozenset[Path] = frozenset()) -> str | None:
    """Settings are often split into files that take each other in with `import *`."""
    file = module / "__init__.py" if module.is_dir() else module.with_suffix(".py")
    found = None
    for node in () if file in seen else _nodes(file):
        match node:
            case ast.Assign([ast.Name(target)], ast.Constant(str(value))) if target == name:
                found = value if "." in value else None
            case ast.ImportFrom(str(other), [ast.alias("*")], level):
                for folder in file.absolute().parents[max(level - 1, 0) : level or None]:
                    inner = folder.joinpath(*other.split("."))
                    if inner.is_dir() or inner.with_suffix(".py").is_file():
                        found = _setting(name, inner, seen | {file}) or found
                        break
    return found


def _nodes(file: Path) -> Iterator[ast.AST]:
    """A file that is broken says nothing here. The worker that imports it will say more."""
    try:
        return ast.walk(ast.parse(file.read_bytes()))
    except (OSError, SyntaxError, ValueError):
        return iter(())
