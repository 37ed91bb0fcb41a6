"""The report as JSON, for programs."""

import functools
import json
from collections.abc import Sequence
from typing import Any

from ._diagnosis import Diagnosis
from ._report import Frame, Owner, Stack, WorkerReport


def render_json(reports: Sequence[WorkerReport]) -> str:
    return json.dumps({"workers": [_worker(Diagnosis(report)) for report in reports]}) + "\n"


def _fields(owner: Owner) -> dict[str, Any]:
    return {name: value for name, value in vars(owner).items() if name != "passing"}


def _worker(diagnosis: Diagnosis) -> dict[str, Any]:
    @functools.cache
    def frames(stack: Stack) -> list[dict[str, Any]]:
        return list(map(Frame._asdict, stack))

    report = diagnosis.report
    return {
        "pid": report.pid,
        "generation": report.generation,
        "state": report.state,
        "status": diagnosis.status,
        "answered": report.answered,
        "in_debugger": report.in_debugger,
        "findings": [
            {
                "kind": finding.kind,
                "headline": finding.headline,
                "advice": finding.advice,
                "frame": finding.frame and finding.frame._asdict(),
            }
            for finding in diagnosis.findings
        ],
        "cycles": diagnosis.cycles,
        "blocking_stack": frames(report.blocking_stack),
        "owners": [_fields(owner) | {"stack": frames(owner.stack)} for owner in report.owners],
        "ractors": [vars(ractor) | {"stack": frames(ractor.stack)} for ractor in report.ractors],
        "reloads": [vars(record) for record in report.reloads],
    }
