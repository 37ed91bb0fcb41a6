"""The report as JSON, for programs."""

import json
from collections.abc import Iterable, Iterator, Sequence

from .._judging.diagnosis import Diagnosis
from .._report import AppRactor, Frame, OwnerReport, Stack, WorkerReport


def render_json(reports: Sequence[WorkerReport]) -> str:
    # A thousand owners often have one stack, and it is megabytes of the report. So each stack is
    # encoded once, and the pieces are joined once.
    workers = _array(_worker(Diagnosis(report)) for report in reports)
    return "".join(['{"workers": ', *workers, "}\n"])


def _array(items: Iterable[Iterable[str]]) -> Iterator[str]:
    yield "["
    for index, pieces in enumerate(items):
        if index:
            yield ", "
        yield from pieces
    yield "]"


def _worker(diagnosis: Diagnosis) -> Iterator[str]:
    encoded: dict[int, str] = {}

    def frames(stack: Stack) -> str:
        if id(stack) not in encoded:
            encoded[id(stack)] = json.dumps(list(map(Frame._asdict, stack)))
        return encoded[id(stack)]

    def with_stack(thing: OwnerReport | AppRactor) -> tuple[str, ...]:
        fields = vars(thing).copy()
        del fields["stack"]
        fields.pop("passing", None)
        return json.dumps(fields)[:-1], ', "stack": ', frames(thing.stack), "}"

    report = diagnosis.report
    fields = {
        "pid": report.pid,
        "generation": report.generation,
        "state": report.state,
        "status": diagnosis.status,
        "answered": report.answered,
        "in_debugger": report.in_debugger,
        "sees_holders": report.sees_holders,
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
    yield json.dumps(fields)[:-1]
    yield f', "blocking_stack": {frames(report.blocking_stack)}, "owners": '
    yield from _array(map(with_stack, report.owners))
    yield ', "ractors": '
    yield from _array(map(with_stack, report.ractors))
    yield "}"
