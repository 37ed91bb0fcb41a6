"""The report as JSON, for programs."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from .._judging.diagnosis import Diagnosis
from .._report import AppRactor, Frame, Owner, Stack, WorkerReport


def render_json(reports: Sequence[WorkerReport]) -> str:
    return _extended({}, workers=_array(_worker(Diagnosis(it)) for it in reports)) + "\n"


def _array(encoded: Iterable[str]) -> str:
    return f"[{', '.join(encoded)}]"


def _extended(fields: dict[str, Any], **encoded: str) -> str:
    """An object of `fields` and of members that are JSON already."""
    members = [json.dumps(fields)[1:-1]] if fields else []
    members += [f'"{name}": {value}' for name, value in encoded.items()]
    return f"{{{', '.join(members)}}}"


def _worker(diagnosis: Diagnosis) -> str:
    # A thousand owners often have one stack, and it is most of the report.
    encoded: dict[int, str] = {}

    def frames(stack: Stack) -> str:
        if id(stack) not in encoded:
            encoded[id(stack)] = json.dumps(list(map(Frame._asdict, stack)))
        return encoded[id(stack)]

    def with_stack(thing: Owner | AppRactor) -> str:
        fields = {k: v for k, v in vars(thing).items() if k not in ("stack", "passing")}
        return _extended(fields, stack=frames(thing.stack))

    report = diagnosis.report
    fields = {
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
        "reloads": [vars(record) for record in report.reloads],
    }
    return _extended(
        fields,
        blocking_stack=frames(report.blocking_stack),
        owners=_array(map(with_stack, report.owners)),
        ractors=_array(map(with_stack, report.ractors)),
    )
