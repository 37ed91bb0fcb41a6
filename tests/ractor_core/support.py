"""What the tests of several folders use."""

import collections
import dataclasses
import threading

import pytest

from ractor_core import Port, Ractor, RemoteError

Pair = collections.namedtuple("Pair", "left right")


@dataclasses.dataclass(frozen=True)
class Fixed:
    value: object


@dataclasses.dataclass
class Loose:
    value: object


def box_class():
    class Box:
        def __init__(self, content):
            self.content = content

        def __len__(self):
            return 1

    return Box


Box = box_class()  # Travels by value, so ractors need not import this module.


def copied(message, move=False):
    with Port() as port:
        port.send(message, move=move)
        return port.receive()


def through_a_ractor(message, move=False):
    ractor = Ractor(Ractor.receive)
    ractor.send(message, move=move)
    return ractor.value()


def failure_of(ractor):
    with pytest.raises(RemoteError) as caught:
        ractor.join()
    assert caught.value.ractor is ractor
    return caught.value


def in_threads(function, count=4):
    threads = [threading.Thread(target=function) for _ in range(count)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
