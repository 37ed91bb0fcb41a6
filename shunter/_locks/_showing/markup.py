"""HTML in which every value is escaped, unless it is markup already.

A template engine would take longer to load than a report of a thousand requests takes to make, and
would have to be imported by a process that is stuck.
"""

import html
from collections.abc import Iterable

from .._words import printable


class Markup(str):
    """Text that is HTML already. String methods return a plain str, which would be escaped."""


def fill(template: str, *values: object, **named: object) -> Markup:
    """Format the template with escaped values. The template itself must be a literal."""
    escaped = {name: _escape(value) for name, value in named.items()}
    return Markup(template.format(*map(_escape, values), **escaped))


def joined(parts: Iterable[str], separator: str = "\n") -> Markup:
    return Markup(separator.join(map(_escape, parts)))


def _escape(value: object) -> str:
    return value if type(value) is Markup else html.escape(printable(str(value)))
