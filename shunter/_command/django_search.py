"""Where a Django project's application is, as far as its source says so without being run."""

import ast
import os
from collections.abc import Iterator
from pathlib import Path

from .._errors import OptionError

SETTINGS_VARIABLE = "DJANGO_SETTINGS_MODULE"
APP_VARIABLE = "SHUNTER_DJANGO_APP"


def with_runserver_features(app: str, is_wsgi: bool) -> str:
    """Return the import string of a factory that adds static files to the project's application."""
    os.environ[APP_VARIABLE] = f"{'wsgi' if is_wsgi else 'asgi'} {app}"
    return "shunter.integrations.django._found:load"


class DjangoSearch:
    def __init__(self) -> None:
        self._faults: dict[Path, str] = {}

    @property
    def faults(self) -> str:
        """A sentence, with a space before it, for each file that was passed over."""
        return "".join(f" Cannot read {file}: {why}." for file, why in self._faults.items())

    def settings_named_by(self, manage: Path) -> str | None:
        for node in self._nodes(manage):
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

    def entry_point_of(self, settings: str, root: Path) -> tuple[str, bool]:
        """Return the app's import string, and whether the app is WSGI. ASGI is preferred."""
        names = settings.split(".")
        packages = [names[:length] for length in range(len(names) - 1, -1, -1)]
        for kind in ("asgi", "wsgi"):
            if named := self._setting(f"{kind.upper()}_APPLICATION", root.joinpath(*names)):
                return ":".join(named.rsplit(".", 1)), kind == "wsgi"
            for package in packages:
                if root.joinpath(*package, f"{kind}.py").is_file():
                    return f"{'.'.join([*package, kind])}:application", kind == "wsgi"
        raise OptionError(
            f"Found no app for the Django settings {settings} in {root.resolve()}. Tried its"
            " ASGI_APPLICATION and WSGI_APPLICATION, and asgi.py and wsgi.py in the packages"
            f" around it.{self.faults} Give the app as module:attribute."
        )

    def _setting(self, name: str, module: Path, seen: frozenset[Path] = frozenset()) -> str | None:
        """Return a setting's value from the source, following `import *` into other files."""
        file = module / "__init__.py" if module.is_dir() else module.with_suffix(".py")
        found = None
        for node in () if file in seen else self._nodes(file):
            match node:
                case ast.Assign([ast.Name(target)], ast.Constant(str(value))) if target == name:
                    found = value if "." in value else None
                case ast.ImportFrom(str(other), [ast.alias("*")], level):
                    for folder in file.absolute().parents[max(level - 1, 0) : level or None]:
                        inner = folder.joinpath(*other.split("."))
                        if inner.is_dir() or inner.with_suffix(".py").is_file():
                            found = self._setting(name, inner, seen | {file}) or found
                            break
        return found

    def _nodes(self, file: Path) -> Iterator[ast.AST]:
        """Return the file's syntax nodes, or none if the file is broken.

        A broken file raises nothing, because with --reload the server must start to show the error.
        """
        try:
            source = file.read_bytes()
            if b"\0" in source:
                raise ValueError("it has NUL bytes, as UTF-16 does. Save it as UTF-8")
            return ast.walk(ast.parse(source, file.name))
        except FileNotFoundError:
            pass
        except (OSError, SyntaxError, ValueError) as error:
            self._faults[file] = str(getattr(error, "strerror", None) or error)
        return iter(())
