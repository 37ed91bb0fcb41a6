"""Why the application did not load, in a form that can travel and be shown."""

import linecache
import os
import traceback
from dataclasses import dataclass, replace
from typing import NamedTuple

from .._app.loop import TRIED_THE_OTHER_LOOP
from .._errors import StartupError
from .._libraries import HOME, reloader_internals
from .._uvicorn import UVICORN_FOLDER, ImportFromStringError

_CONTEXT_LINES = 4
_MACHINERY = (
    *(os.path.join(HOME, name, "") for name in reloader_internals.OUR_PACKAGES),
    "<frozen importlib",
    os.path.join(os.path.dirname(os.__file__), "importlib", "__init__.py"),
    UVICORN_FOLDER,
)


class Excerpt(NamedTuple):
    file: str
    line: int
    lines: tuple[tuple[int, str], ...]


@dataclass(frozen=True)
class Failure:
    title: str
    message: str = ""
    excerpt: Excerpt | None = None
    traceback: str = ""
    # A file that does not compile fails alike in any process. Other failures may not.
    is_certain: bool = False
    # The import may succeed if it is given another event loop, or none.
    is_about_the_loop: bool = False

    @property
    def text(self) -> str:
        parts = [f"{self.title}: {self.message}" if self.message else self.title]
        if self.excerpt:
            file, failing, lines = self.excerpt
            rows = [f"{'>' if n == failing else ' '} {n:4} | {line}" for n, line in lines]
            parts.append("\n".join([f"{file}, line {failing}", *rows]))
        return "\n\n".join([*parts, *filter(None, [self.traceback])])

    def after(self, first: "Failure | None") -> "Failure":
        """Return what to show if this attempt followed one that had failed over the event loop.

        If this one has too, we cannot know which error is the app's real one, so both are shown.
        """
        if first is None or not self.is_about_the_loop:
            return self
        also = f"{TRIED_THE_OTHER_LOOP}\n\n{self.traceback}"
        return replace(first, traceback=f"{first.traceback}\n\n{also}")


GIVEN_UP = Failure("The load was given up", "code was saved meanwhile")


def describe(error: BaseException, roots: reloader_internals.Roots) -> Failure:
    """Turn an exception into a `Failure`, with the project's line and without our own frames."""
    # The files that it quotes are no inputs of the application.
    with reloader_internals.Unobserved():
        return _describe(error, roots)


def _describe(error: BaseException, roots: reloader_internals.Roots) -> Failure:
    linecache.clearcache()
    if isinstance(error, ImportFromStringError | StartupError):
        return Failure("Cannot find the app", str(error))
    summary = traceback.TracebackException.from_exception(error)
    _leave_out_machinery(summary, set())
    places = [(frame.filename, frame.lineno) for frame in summary.stack]
    message = _message(error)
    is_certain = False
    if isinstance(error, SyntaxError) and error.filename and os.path.isfile(error.filename):
        places.append((error.filename, error.lineno or 1))
        message, is_certain = error.msg, True
    in_project = [place for place in places if os.path.isabs(place[0]) and place[0] in roots]
    file, line = (in_project or places or [("", None)])[-1]
    excerpt = Excerpt(roots.shorten(file), line, _lines_around(file, line)) if line else None
    trace = "".join(summary.format()).rstrip()
    return Failure(type(error).__name__, message, excerpt, trace, is_certain)


def _message(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return f"the application called sys.exit({error.code!r})"
    try:
        return str(error)
    except Exception:
        return "(its message cannot be shown)"


def _leave_out_machinery(summary: traceback.TracebackException, seen: set[int]) -> None:
    seen.add(id(summary))
    summary.stack[:] = [it for it in summary.stack if not it.filename.startswith(_MACHINERY)]
    for other in (summary.__cause__, summary.__context__, *(summary.exceptions or ())):
        if other is not None and id(other) not in seen:
            _leave_out_machinery(other, seen)


def _lines_around(file: str, line: int) -> tuple[tuple[int, str], ...]:
    try:
        lines = linecache.getlines(file)
        if not lines:  # it is not in the encoding that it claims, which may be the very error
            with open(file, encoding="utf-8", errors="replace") as source:
                lines = source.readlines()
    except OSError:
        return ()
    first = max(line - _CONTEXT_LINES, 1)
    shown = lines[first - 1 : line + _CONTEXT_LINES]
    return tuple(
        (number, text.rstrip().replace("\0", "")[:300]) for number, text in enumerate(shown, first)
    )
