"""How a reload was done, and its line in the log."""

import logging
from typing import NamedTuple

from .failure import Failure

logger = logging.getLogger("uvicorn.error")

_MOST_FILES_NAMED = 3


class ReloadOutcome(NamedTuple):
    """How a reload was done, why, and whether the application then failed to load."""

    # "replaced", "unloaded" or "patched".
    way: str
    reason: str | None = None
    failure: Failure | None = None
    # The text for the log. Without it, the log shows `way` and `reason`.
    description: str | None = None

    @property
    def how(self) -> str:
        return self.description or (
            f"{self.way} because {self.reason}" if self.reason else self.way
        )

    @property
    def severity(self) -> int:
        """How much of the state it has lost."""
        return ("patched", "unloaded", "replaced").index(self.way)

    def with_remark(self, remark: str, reason: str | None = None) -> "ReloadOutcome":
        return self._replace(reason=reason or self.reason, description=f"{self.how}. {remark}")

    def with_state_lost(self, why_not_patched: str) -> "ReloadOutcome":
        remark = f"State was lost, as it could not be patched: {why_not_patched}"
        return self.with_remark(remark, self.reason or why_not_patched)

    def log(self, files: list[str], seconds: float) -> None:
        names = name_the_first(files)
        if self.failure is None:
            line = f"{names or 'the application'} in {seconds * 1000:.0f} ms: {self.how}"
            logger.info("Reloaded %s", printable(line))
        else:
            when = f" after the change to {printable(names)}" if names else ""
            state = " Its state is kept for the fix." if self.way == "patched" else ""
            logger.error("The application did not load%s.%s %s", when, state, self.failure.text)


def name_the_first(files: list[str]) -> str:
    more = len(files) - _MOST_FILES_NAMED
    return ", ".join(files[:_MOST_FILES_NAMED]) + (f" and {more} more" if more > 0 else "")


def printable(text: str) -> str:
    return text if text.isprintable() else ascii(text)[1:-1]
