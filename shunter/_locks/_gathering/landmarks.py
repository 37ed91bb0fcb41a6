"""Which frames of a stack are worth a look. Its code alone tells, so a crowd is searched once."""

from types import CodeType
from typing import NamedTuple

from .._frames.slots import variable_names
from .._frames.stacks import is_app_file


class Landmarks(NamedTuple):
    # Indexes of frames, outermost first: the application's, those with a variable `scope`, and
    # those in which Starlette notes whether the response has begun.
    app: list[int]
    scopes: list[int]
    response_flags: list[int]
    is_responding: bool


def landmarks_in(stack: list[CodeType]) -> Landmarks:
    codes = list(enumerate(stack))
    return Landmarks(
        [index for index, code in codes if is_app_file(code.co_filename)],
        [index for index, code in codes if "scope" in variable_names(code)],
        [index for index, code in codes if "response_started" in code.co_cellvars],
        any(code.co_name in ("send_response", "stream_response") for _, code in codes),
    )
