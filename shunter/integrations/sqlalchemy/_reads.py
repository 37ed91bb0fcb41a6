"""Which statements may be answered from memory. When in doubt, none may."""

import datetime
import decimal
import functools
import re
import uuid
from collections.abc import Hashable

# The comments that every database reads alike: none is nested, and MySQL runs what is in /*! */.
_COMMENT = r"/\*(?!M?!)(?:(?!/\*|\*/).)*+\*/|--[^\r\n]*\r?\n"
_SELECT = re.compile(rf"(?:\s|\(|{_COMMENT})*+(?:SELECT|WITH)\b", re.I | re.S)
# Further on, a comment or a space could part a function's name from its schema or its parenthesis.
# MySQL's comments begin with a #, as do some operators of PostgreSQL.
_IN_DOUBT = re.compile(r"/\*|--|#(?![>-])|#.*\n\s*\(|\.\s")
# These lock, write, read a clock or a sequence, or begin a second statement. One inside a string
# or a name counts too, which costs only a trip to the database.
_NOT_PLAIN = re.compile(
    r"\b(?:FOR|INTO|INSERT|UPDATE|DELETE|MERGE|LOCK|(?:UPD|X|HOLD|TAB)LOCKX?|NEXTVAL|CURRVAL"
    r"|(?:CURRENT|UTC)(?:_|\s+)(?:DATE|TIME|TIMESTAMP)|LOCALTIME(?:STAMP)?|SYSDATE|SYSTIMESTAMP)\b"
    r"|;\s*\S|:=|@@\w"
    # SQL Server needs no semicolon before a second statement.
    r"|\b(?:SET|SETUSER|USE|EXEC|EXECUTE|REVERT|CREATE|ALTER|DROP|TRUNCATE|COMMIT|ROLLBACK)\b",
    re.I,
)
# A database reads the clock when it turns a string with one of these words into a date or a time.
# The string may be in the SQL or in a parameter, and may hold more: 'today 09:00', '[now,)'.
_RELATIVE_TIME = re.compile(r"(?<![a-z_])(?:now|today|tomorrow|yesterday)(?![a-z_])", re.I)
_IN_A_NAME = r"""[\w.$"`\]\x80-\U0010ffff]"""
_BEFORE_PARENTHESIS = re.compile(rf"(?<!{_IN_A_NAME})({_IN_A_NAME}++)\s*\(")
_KEYWORDS = """
    all and any array as between by case distinct else except exists filter from group having ilike
    in intersect is join lateral like limit materialized not offset on or over row select some then
    union using values when where
"""
_TYPES = "char decimal float numeric timestamp varchar"
# Any other function may be random(), pg_advisory_lock(), or the application's own that writes.
_PURE_FUNCTIONS = """
    abs array_agg avg bool_and bool_or cast ceil char_length coalesce concat count date_trunc
    dense_rank extract first_value floor greatest group_concat ifnull json_agg json_build_object
    json_extract json_quote jsonb_agg jsonb_build_object lag last_value lead least length lower
    ltrim max min nullif rank replace round row_number rtrim string_agg substr substring sum trim
    unnest upper
"""
_HARMLESS = frozenset(f"{_KEYWORDS} {_TYPES} {_PURE_FUNCTIONS}".split())

IMMUTABLE = frozenset(
    {
        type(None), bool, int, float, str, bytes, decimal.Decimal, uuid.UUID,
        datetime.date, datetime.time, datetime.datetime, datetime.timedelta,
    }
)  # fmt: skip


@functools.lru_cache(maxsize=500)
def is_plain_read(sql: str) -> bool:
    """Return whether the SQL changes nothing, and gives the same rows until someone writes."""
    return (
        (start := _SELECT.match(sql)) is not None
        and _IN_DOUBT.search(sql, start.end()) is None
        and _NOT_PLAIN.search(sql) is None
        and _RELATIVE_TIME.search(sql) is None
        and all(name.lower() in _HARMLESS for name in _BEFORE_PARENTHESIS.findall(sql))
    )


def fingerprint(parameter: object) -> Hashable:
    """Return a cache key for a parameter. Values such as 1, 1.0 and True get different keys.

    Raises TypeError for a type that is not known, or a value whose meaning changes with time.
    """
    kind: type = type(parameter)
    if isinstance(parameter, str) and _RELATIVE_TIME.search(parameter):
        raise TypeError("no fingerprint for a string that may stand for the present time")
    if isinstance(parameter, memoryview):
        return bytes, parameter.tobytes()
    if kind is str or kind is bytes or kind is int:
        return kind, parameter
    if kind in IMMUTABLE:
        return kind, repr(parameter)
    if isinstance(parameter, list | tuple):
        return kind, *map(fingerprint, parameter)
    if isinstance(parameter, dict):
        return kind, *map(fingerprint, parameter.items())
    raise TypeError(f"no fingerprint for a {kind.__name__}")
