"""A module that uses all of Python's grammar, in code that its import runs and in code that it does
not. It is text, because older Pythons cannot parse the later parts."""

import sys

SAMPLE = '''\
"""The docstring."""
import contextlib, dataclasses, enum, functools, os.path as paths, typing
from datetime import timedelta as delta, timezone
from itertools import *

LIFE = delta(minutes=30, hours=0), delta(**{"days": 1}), max(*[1, 2], key=abs)
NUMBERS = 1, 1.0, 2j, 0x1F, 300, -7, ~4, +5, True, None, ..., b"raw", "one" "two"
SUMS = 7 + 2 - 1, 7 * 2 / 4, 7 // 2 % 3, 2 ** 3, 1 << 2 >> 1, 6 & 3 | 8 ^ 1
TRUTHS = 1 < LIFE[2] <= 3 != 4, LIFE is not None and 1 not in SUMS or not SUMS
SIZE: int = 3 if SUMS else 4
client = None
first, *others = [1, 2, 3][::-1][0:2]
TEXT = f"{SIZE!r:>{first}} {SIZE = } and {{braces}}"
SHAPES = {1, 2}, {"a": 1, **{"b": 2}}, [*others], (walrus := 5)
SQUARES = [n * n for n in range(3) if n], {n for n in "ab"}, {k: v for k, v in [(1, 2)]}
TOTAL = sum(n + 1 for n in range(4))
CALLS = {n: (lambda n=n, *, by=2: [n, by, "v0"]) for n in "ab"}
TEMPLATE = """
def in_a_string():
    return 1
class InAString: ...
"""
SIZE += 1; del walrus
assert SIZE > 0, "small"

for index in range(3):
    if index == 0:
        continue
    elif index >= 2:
        break
    else:
        pass
else:
    index = 9
while index:
    index -= 1
try:
    raise KeyError("key") from None
except (KeyError, IndexError) as error:
    CAUGHT = error.args
else:
    CAUGHT = ()
finally:
    DONE = 1
try:
    raise ExceptionGroup("all", [ValueError(1)])
except* ValueError:
    GROUPED = 1
with contextlib.nullcontext(1) as one, contextlib.suppress(OSError):
    WITHIN = one
match [1, {"k": delta(1)}, "s"]:
    case [0, *_] | (None,):
        MATCHED = 0
    case [1 as low, {"k": delta(days=1), **rest}, str(word)] if low:
        MATCHED = 1
    case _:
        MATCHED = 2
if SIZE:
    LABEL: str = "conditional"


def connect(host: str = "here", /, port=80, *more: int, wait: float = 1.5, **options) -> None:
    """Its docstring."""
    global client
    client = host, port, "one"


def logged(level):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(*arguments):
            return level, function(*arguments)
        return wrapper
    return decorate


def counter(start):
    class Local:
        step = 1
        def count(self):
            nonlocal start
            start += self.step
            self.last = start
            return start
    return Local


Counter = counter(10)


@logged(level=2)
@functools.lru_cache(
    maxsize=8, typed=(lambda: True)()
)
def numbers(limit: int):
    yield 1
    yield from range(limit)


async def fetch(source):
    async with source as opened:
        async for item in opened:
            await item
    return [it async for it in source]


class Colour(enum.Enum):
    RED = 1
    BLUE = enum.auto()


class Row(typing.TypedDict, total=False):
    name: str
    parent: "Row"


@dataclasses.dataclass(order=True, slots=True)
class Point:
    x: int = 0
    next: "Point | None" = None

    def moved(self, by: int = 1) -> "Point":
        return Point(self.x + by)


class Shop(dict, metaclass=type):
    "Its docstring."
    __secret = 1
    tags = ()
    zone: timezone = timezone.utc

    class Meta:
        ordering = ["name"]

    def __init__(self):
        super().__init__()
        self.stock = self.till = 0

    @property
    def name(self):
        return "two"

    @name.setter
    def name(self, value):
        self.label = value
'''
if sys.version_info >= (3, 12):
    SAMPLE += """

type Pair[T: int, *Ts, **P] = tuple[T, T]


class Box[T]:
    item: T

    def get[U](self, other: U) -> T | U:
        return self.item or f"{other["key"]}"
"""
if sys.version_info >= (3, 14):
    SAMPLE += """

GREETING = t"hello {SIZE:>3}".strings
try:
    LAST: float = 1 / 0
except ZeroDivisionError, TypeError:
    LAST = 0.5


@dataclasses.dataclass
class Node:
    child: Later | None = None


class Tree(typing.TypedDict):
    child: Later


class Later: ...
"""
if sys.version_info >= (3, 15):
    SAMPLE += """

lazy import colorsys
FLAT = [*it for it in ([1], [2])]
"""
