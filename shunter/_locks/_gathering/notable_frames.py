"""Finds the frames of a stack that the report needs to inspect.

The result depends only on the code and the offsets, so equal stacks are searched once.
"""

from types import CodeType
from typing import NamedTuple

from .._frames.slots import variable_names
from .._frames.stacks import is_app_file


class NotableFrames(NamedTuple):
    # Indexes of frames, outermost first: the application's, those with a variable `scope`, and
    # those in which Starlette notes whether the response has begun.
    app: list[int]
    scopes: list[int]
    response_flags: list[int]
    is_responding: bool
    has_greenlet: bool
    # The id of the code and the offset of the application's innermost frame.
    place: tuple[int, int] | None


def notable_frames_in(stack: list[CodeType], offsets: tuple[int, ...]) -> NotableFrames:
    codes = list(enumerate(stack))
    app = [index for index, code in codes if is_app_file(code.co_filename)]
    return NotableFrames(
        app,
        [index for index, code in codes if "scope" in variable_names(code)],
        [index for index, code in codes if "response_started" in code.co_cellvars],
        any(code.co_name in ("send_response", "stream_response") for code in stack),
        any(code.co_name == "greenlet_spawn" for code in stack),
        (id(stack[app[-1]]), offsets[app[-1]]) if app else None,
    )
