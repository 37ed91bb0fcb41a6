"""Decides when a worker has reached --limit-max-requests or --limit-max-memory."""

import logging
import mmap
import os
import resource
import sys

from .._config.settings import Settings

logger = logging.getLogger("uvicorn.error")


class Limits:
    def __init__(self, settings: Settings) -> None:
        self._requests = settings.draw_request_limit()
        self._memory = settings.limit_max_memory
        if self._memory is not None and (used := _resident_mebibytes()) > self._memory:
            logger.warning(
                "Worker %d needs %d MiB just to start, so it ignores --limit-max-memory %d:"
                " a successor would need as much.",
                os.getpid(),
                used,
                self._memory,
            )
            self._memory = None

    def exceeded(self, requests: int) -> str | None:
        if self._requests is not None and requests >= self._requests:
            return f"has reached its limit of {self._requests} requests"
        if self._memory is not None and (used := _resident_mebibytes()) > self._memory:
            return f"uses {used:.0f} MiB, above its limit of {self._memory}"
        return None


def _resident_mebibytes() -> float:
    try:
        with open("/proc/self/statm", "rb") as file:
            return int(file.read().split()[1]) * mmap.PAGESIZE / 2**20
    except OSError:  # Without /proc there is only the peak, in bytes on macOS and else in KiB.
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak / (2**20 if sys.platform == "darwin" else 2**10)
