"""What the log says of a reload by a new worker: where it resumed, and if it was slow, why."""

from collections.abc import Iterator

from .._checkpoints.messages import CheckpointInfo, LoadReport
from .._checkpoints.obstacle import Obstacle
from .._config.settings import Settings

_SLOW_SECONDS = 0.25
# The share of a slow reload from which one part of it is worth some advice.
_LARGE = 0.25


class LogLine:
    """Words the description of each reload, with at most one piece of advice that is new."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._advice_given: set[str] = set()
        # What ended the checkpoints of the last two loads that took them.
        self._earlier_obstacle: Obstacle | None = None
        self._obstacle: Obstacle | None = None

    def note_obstacle(self, obstacle: Obstacle | None) -> None:
        self._earlier_obstacle, self._obstacle = self._obstacle, obstacle

    def describe(
        self, checkpoint: CheckpointInfo | None, reason: str | None, report: LoadReport | None
    ) -> str:
        """Return the description of a reload. `reason` is why no later checkpoint was used."""
        description = f"resumed {checkpoint.place}" if checkpoint else "replaced from a cold start"
        if self._earlier_obstacle and report and not (reason or self._obstacle):
            # An obstacle such as making a folder or a key has not come up again: no advice is due.
            reason = f"last time {self._earlier_obstacle}. The next reload will be faster"
            report = None
        if reason:
            description += f" because {reason}"
        if report is None or report.import_seconds + report.startup_seconds < _SLOW_SECONDS:
            return description
        sentences = [description, *_costs(report)]
        for topic, advice in self._advice(report, is_from_the_latest=not reason):
            if topic not in self._advice_given:
                self._advice_given.add(topic)
                sentences.append(advice)
                break  # the next remedy may not be needed once this one has been followed
        return ". ".join(sentences)

    def _advice(self, report: LoadReport, is_from_the_latest: bool) -> Iterator[tuple[str, str]]:
        """Yield the remedies that apply, the best first, each with a key to give it only once."""
        large = (report.import_seconds + report.startup_seconds) * _LARGE
        if report.obstacle is not None and report.import_seconds > large:
            advice = f"No checkpoint comes after the point where {report.obstacle}"
            if not report.obstacle.is_external:
                where = "the lifespan"
                if not report.has_lifespan:
                    where = "a function that you register with shunter.reloader.to_prepare"
                yield report.obstacle.action, f"{advice}: do that in {where}"
            elif is_from_the_latest:  # Otherwise the edit lies before that point.
                yield "--fast", f"{advice}. {_fast_would_save(report.import_seconds)}"
        settings = self._settings
        if report.library_seconds > large and settings.preload and not settings.libraries_first:
            yield "--fast", _fast_would_save(report.library_seconds)
        if report.startup_seconds > large * 2 and not settings.keep_state:
            yield "startup", "With --keep-state, an edit to a function's body skips the startup"


def _fast_would_save(seconds: float) -> str:
    return f"--fast would save up to {_duration(seconds)} of this"


def _costs(report: LoadReport) -> Iterator[str]:
    if report.modules:
        modules = "1 module" if report.modules == 1 else f"{report.modules} modules"
        yield f"Ran {modules} again ({_duration(report.import_seconds)})"
    seconds, name = max(report.slowest, (report.startup_seconds, "the application's startup"))
    yield f"Slowest: {name}, {_duration(seconds)}"


def _duration(seconds: float) -> str:
    return f"{seconds:.1f} s" if seconds >= 1 else f"{seconds * 1000:.0f} ms"
