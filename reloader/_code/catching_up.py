"""Bringing a process that is part of the way through an import up to date with its files, so that
it is as if it had read the new ones."""

from collections.abc import Container

from .._files.stamps import has_changed, see_file
from .importing import Importer, Source
from .swapping import Bodies, StepDiffers


def outdated_sources(importer: Importer, suspects: Container[str] | None) -> list[Source]:
    paths = [it for it in importer.sources if suspects is None or it in suspects]
    return [it for path in paths for it in importer.sources[path] if has_changed(it.seen)]


def catch_up(bodies: Bodies, source: Source) -> None:
    """Raises Unswappable if what has run would have gone otherwise, or SyntaxError."""
    seen = see_file(source.seen.path)
    try:
        steps = source.compile()
    except (OSError, ImportError):
        raise StepDiffers("it is gone", 0) from None
    if steps is None:
        raise StepDiffers("it can no longer be run in steps", 0)
    started = source.steps[: source.started] if source.is_running else source.steps
    renewal = bodies.compare(source, seen, started, steps)
    if not source.is_running and len(steps) > len(started):
        raise StepDiffers("a top-level statement has been added", len(started) - 1)
    if source.is_in_a_step and renewal.steps[len(started) - 1] is not started[-1]:
        part = "the statement" if source.is_stepped else "the module"
        raise StepDiffers(f"{part} was still running at a later checkpoint", len(started) - 1)
    bodies.check_lines(renewal)
    bodies.apply(renewal)
    source.steps = renewal.steps
