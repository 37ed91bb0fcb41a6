"""HTML in which every value is escaped, unless it is markup already.

A template engine would take longer to load than a report of a thousand requests takes to make, and
would have to be imported by a process that is stuck.
"""

import html
from collections.abc import Iterable

from .._words import printable


class Markup(str):
    """Any change to it gives a plain str, which would be escaped."""


def fill(template: str, *values: object, **named: object) -> Markup:
    """As str.format. The template must be a literal, never made of a value."""
    escaped = {name: _escape(value) for name, value in named.items()}
    return Markup(template.format(*map(_escape, values), **escaped))


def joined(parts: Iterable[str], separator: str = "\n") -> Markup:
    return Markup(separator.join(map(_escape, parts)))


def _escape(value: object) -> str:
    return value if type(value) is Markup else html.escape(printable(str(value)))
