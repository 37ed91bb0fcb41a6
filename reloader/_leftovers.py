"""Where no process can be replaced, all that is left is to unload everything and be honest."""

import gc
import logging

from ._record import Scope
from ._tracker import Tracker

logger = logging.getLogger("reloader")


class Leftovers:
    """Make one before dropping all modules, and ask it afterwards."""

    def __init__(self, tracker: Tracker) -> None:
        records = tracker.records.values()
        self._certain = [
            f"{record.name} {mark.text}"
            for record in records
            for mark in record.marks
            if mark.scope is Scope.PROCESS
        ] + [f"the running application changed {what}" for what in tracker.process_changes]
        # An object that only other modules of the project held goes when they go.
        self._possible = [
            (f"{record.name} {mark.text}", record.escapees)
            for record in records
            for mark in record.marks
            if mark.scope is Scope.UNKNOWN
        ]

    def warn(self) -> None:
        reasons = self._certain
        if not reasons and self._possible:
            gc.collect()
            reasons = [
                text
                for text, escapees in self._possible
                if any(reference() is not None for reference in escapees)
            ]
        if reasons:
            logger.warning(
                "A restart is needed to be sure of a cold start's behaviour: %s, "
                "and unloading cannot undo that.",
                reasons[0],
            )
