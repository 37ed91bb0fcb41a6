import collections
import dataclasses
import json
import logging
import operator
import socket
import threading

import numpy
import pytest

from ractor_core import Buffer, ClosedError, MovedError, Port
from tests.ractor_core.support import Box, through_a_ractor


class Item:
    def __init__(self, content):
        self.content = content


@pytest.mark.parametrize(
    "use",
    [
        lambda box: box.content,
        lambda box: setattr(box, "content", 1),
        lambda box: box == box,
        lambda box: Port().send(box),
        *(len, repr, str, bool, hash, vars),
    ],
)
def test_any_use_of_a_moved_object_raises(use):
    port, box = Port(), Box("hello")
    port.send(box, move=True)
    with pytest.raises(MovedError, match="Box"):
        use(box)
    assert port.receive().content == "hello"


def test_a_move_takes_along_what_the_object_refers_to_except_the_shareable():
    @dataclasses.dataclass(slots=True)
    class Slotted:
        value: object

    @dataclasses.dataclass(frozen=True)
    class Constant:
        value: int

    inner, constant, log = Slotted(1), Constant(2), logging.getLogger("moving")
    outer = Box({"parts": [inner, constant, log]})
    inner.value = outer
    arrived = through_a_ractor(("tag", outer), move=True)[1]
    assert arrived.content["parts"][0].value is arrived
    with pytest.raises(MovedError):
        _ = inner.value
    assert (constant.value, log.name) == (2, "moving")


@pytest.mark.parametrize(
    "base", [list, set, dict, collections.deque, collections.OrderedDict, collections.defaultdict]
)
def test_an_instance_of_ones_own_container_class_is_moved(base):
    class Cart(base):
        pass

    cart, item, closed = Cart(), Item("tea"), Port()
    if isinstance(cart, dict):
        cart["item"] = item
    else:
        (cart.add if base is set else cart.append)(item)
    closed.close()
    with pytest.raises(ClosedError):
        closed.send(cart, move=True)
    assert (type(cart), len(cart), item.content) == (Cart, 1, "tea")

    arrived = through_a_ractor(cart, move=True)
    [arrived_item] = arrived.values() if isinstance(arrived, dict) else arrived
    assert (type(arrived), arrived_item.content) == (Cart, "tea")
    uses = [
        len,
        list,
        dict,
        lambda it: 1 in it,
        lambda it: it.clear(),
        lambda it: operator.add([], it),
    ]
    for use in [*uses, *[json.dumps] * isinstance(cart, list | dict), lambda _: item.content]:
        with pytest.raises(MovedError):
            use(cart)


def test_a_move_runs_no_subclass_hook_and_no_finalizer():
    class Plugin:
        def __init_subclass__(cls):
            events.append("subclassed")

        def __del__(self):
            events.append("released")

        def __reduce__(self):
            return str, ("a plugin",)

    events, plugin = [], Plugin()
    Port().send(plugin, move=True)
    del plugin
    assert events == []

    class Real(Plugin):
        pass

    assert events == ["subclassed"]


@pytest.mark.parametrize("message", [[1], {}, bytearray(1), {1}, (1, []), numpy.zeros(1)])
def test_a_built_in_is_refused_with_advice(message):
    with pytest.raises(TypeError, match=r"cannot move a .*send a copy.*Buffer"):
        Port().send(message, move=True)


def test_a_failed_move_leaves_everything_usable():
    buffer = Buffer(b"abc")
    inner = Box(buffer)
    outer = Box([inner, threading.Thread()])
    port = Port()
    with pytest.raises(TypeError, match="Thread"):
        port.send(outer, move=True)
    outer.content.pop()
    port.close()
    with pytest.raises(ClosedError):
        port.send(outer, move=True)
    assert (type(outer), type(inner)) == (Box, Box)
    assert outer.content[0].content.view == b"abc"


def test_a_socket_that_is_moved_is_closed_in_the_sender():
    ours, theirs = socket.socketpair()
    with ours, through_a_ractor(theirs, move=True) as back:
        assert theirs.fileno() == -1
        back.sendall(b"x")
        assert ours.recv(1) == b"x"
