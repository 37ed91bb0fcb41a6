"""Where the app is, when APP is left out or is a path. No code of the project runs here."""

import os
import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from .._config.text_file import read_text_file
from .._errors import OptionError, StartupError
from .django_search import SETTINGS_VARIABLE, DjangoSearch

_USUAL_FILES = ("main.py", "app.py", "api.py", "app/main.py", "app/app.py", "app/api.py")
# `uv init --package` makes an __init__.py that has no app until its author writes one there.
_SIGN_OF_AN_APP = re.compile(
    rb"FastAPI\(|^(async def |from .* import .*)?\b(app|api|application)\b", re.MULTILINE
)
_ADVICE = "Give the app as module:attribute, such as main:app."


@dataclass(frozen=True)
class FoundApp:
    # An import string, or only a module, in which each worker then looks for the app.
    app: str
    app_dir: str
    log_message: str
    is_wsgi: bool = False
    # Variables that the app needs, unless the user has set them.
    environment: dict[str, str] = field(default_factory=dict)


def search_app(path: str | None, app_dir: str | None) -> FoundApp:
    folder = Path(app_dir or ".")
    if not folder.is_dir():
        raise OptionError(f"--app-dir {app_dir} is not a folder.")
    if path is None:
        return _in_folder(folder)
    target = folder / path
    if target.is_dir():
        has_init = (target / "__init__.py").is_file()
        return _in_file(target / "__init__.py") if has_init else _in_folder(target)
    if not target.is_file():
        raise OptionError(f"There is no file {target}. {_ADVICE}")
    return _through_manage(target) if target.name == "manage.py" else _in_file(target)


def _in_folder(folder: Path) -> FoundApp:
    project, source = folder / "pyproject.toml", folder / "src"
    if (entry := _entrypoint(project)) is not None:
        top = entry.partition(":")[0].partition(".")[0]
        root = source if _has_module(source, top) and not _has_module(folder, top) else folder
        return FoundApp(entry, str(root), f"Found {entry} in {project}")
    if found := _by_usual_name(folder) or _by_usual_name(source) or _in_package_below(source):
        return found
    raise OptionError(
        f"Found no app in {folder.resolve()}. Tried the entrypoint under [tool.fastapi] in"
        f" pyproject.toml, {', '.join(_USUAL_FILES)} and manage.py, and then src/ and the"
        f" packages in it. {_ADVICE}"
    )


def _has_module(folder: Path, name: str) -> bool:
    return (folder / name).is_dir() or (folder / f"{name}.py").is_file()


def _usual_files(folder: Path) -> list[Path]:
    return [folder / name for name in _USUAL_FILES if (folder / name).is_file()]


def _by_usual_name(folder: Path) -> FoundApp | None:
    manage = folder / "manage.py"
    for file in _usual_files(folder):
        # In a Django project, an api.py is usually a part of the site.
        if not manage.is_file() or b"fastapi" in _read(file).lower():
            return _in_file(file)
    return _through_manage(manage) if manage.is_file() else None


def _in_package_below(source: Path) -> FoundApp | None:
    files = []
    for init in sorted(source.glob("*/__init__.py")):
        # A main.py may be only the package's command, so a file that shows an app comes first.
        usual = _usual_files(init.parent)
        likely = [file for file in (*usual, init) if _SIGN_OF_AN_APP.search(_read(file))]
        files += (likely or usual)[:1]
    if len(files) > 1:
        raise OptionError(
            f"Several packages may have the app: {', '.join(map(str, files))}. Give one of these"
            " paths, or the app as module:attribute."
        )
    return _in_file(files[0]) if files else None


def _read(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise OptionError(f"Cannot read {file}: {error.strerror}.") from None


def _entrypoint(project: Path) -> str | None:
    if not project.is_file():
        return None
    try:
        entry: object = tomllib.loads(read_text_file(project))
    except StartupError as error:
        raise OptionError(str(error)) from None
    except tomllib.TOMLDecodeError as error:
        raise OptionError(f"Cannot read {project}: {error}.") from None
    for key in ("tool", "fastapi", "entrypoint"):
        if not isinstance(entry, dict) or key not in entry:
            return None
        entry = entry[key]
    if not isinstance(entry, str) or not all(entry.partition(":")):
        raise OptionError(
            f"The entrypoint under [tool.fastapi] in {project} must have the form"
            f" module:attribute, unlike {entry!r}."
        )
    return entry


def _in_file(file: Path) -> FoundApp:
    """Return the file's module, whose name starts at the outermost package around the file."""
    if file.suffix != ".py":
        raise OptionError(f"{file} is not a Python file. {_ADVICE}")
    real = file.resolve()
    root, names = real.parent, [] if real.stem == "__init__" else [real.stem]
    while (root / "__init__.py").is_file() and root != root.parent:
        root, names = root.parent, [root.name, *names]
    if dotted := [name for name in names if "." in name]:
        raise OptionError(f"{file} cannot be imported, because of the dot in {dotted[0]!r}.")
    module = ".".join(names)
    return FoundApp(module, str(root), f"Found {file}, which is the module {module}")


def _through_manage(manage: Path) -> FoundApp:
    search = DjangoSearch()
    settings = os.environ.get(SETTINGS_VARIABLE) or search.settings_named_by(manage)
    if not settings:
        raise OptionError(
            f"Cannot tell the settings module from {manage}.{search.faults}"
            f" Set {SETTINGS_VARIABLE}. {_ADVICE}"
        )
    app, is_wsgi = search.entry_point_of(settings, manage.parent)
    log_message = f"Found {app} through {manage} and {settings}"
    if search.faults:
        log_message += (
            f".{search.faults} If that file names another app, start again once it is fixed."
        )
    # An asgi.py may default to other settings than manage.py does.
    return FoundApp(app, str(manage.parent), log_message, is_wsgi, {SETTINGS_VARIABLE: settings})
