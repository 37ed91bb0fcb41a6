"""Bringing a process that is part of the way through an import up to date with its files, so that
it is as if it had read the new ones."""

import itertools
from collections.abc import Container

from .._files.states import content_of, has_changed, see_file
from .comparing import Unswappable
from .compiling import first_line
from .importing import Importer, Source
from .restarting import restart
from .running import nested_code
from .swapping import BodySwapper, StepDiffers


def outdated_sources(importer: Importer, suspects: Container[str] | None) -> list[Source]:
    """Return the modules whose files have changed. If given, only `suspects` are checked."""
    paths = [it for it in importer.sources if suspects is None or it in suspects]
    return [it for path in paths for it in importer.sources[path] if has_changed(it.seen)]


def catch_up(importer: Importer, bodies: BodySwapper, source: Source) -> None:
    """Update one module to its file's current version.

    Raises Unswappable if the code that has already run would have behaved differently, and
    SyntaxError if the file does not compile.
    """
    try:
        if not (source.is_in_a_step and restart(importer, source, see_file(source.seen.path))):
            _swap(bodies, source)
    except (OSError, ImportError):
        raise StepDiffers("it is gone", 0) from None


def _swap(bodies: BodySwapper, source: Source) -> None:
    seen = see_file(source.seen.path)
    if (steps := source.compile()) is None:
        raise StepDiffers("it can no longer be run in steps", 0)
    started = source.steps[: source.started] if source.is_running else source.steps
    plan = bodies.compare(source, seen, started, steps)
    if not source.is_running and len(steps) > len(started):
        raise StepDiffers("a top-level statement has been added", len(started) - 1)
    is_outdated = source.is_in_a_step and plan.steps[len(started) - 1] is not started[-1]
    # A statement that defines nothing has at most moved, and may finish under its old lines.
    if is_outdated and (not source.is_stepped or len(list(nested_code(started[-1]))) > 1):
        part = "the statement" if source.is_stepped else "the module"
        raise StepDiffers(f"{part} was still running at a later checkpoint", len(started) - 1)
    bodies.check_lines(plan)
    bodies.apply(plan)
    source.steps = plan.steps


def first_changed_line(source: Source, error: Unswappable) -> int:
    """Return a line of the loaded version, above which nothing has changed but bodies."""
    if source.is_stepped and isinstance(error, StepDiffers) and error.step >= 0:
        return first_line(source.steps[error.step])
    old, new = (source.text or b"").splitlines(), content_of(see_file(source.seen.path)) or b""
    pairs = zip(old, new.splitlines(), strict=False)
    return 1 + sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))
