import dataclasses
import io
import logging
import socket
import sys
import threading

import numpy
import pytest

from ractor_core import Buffer, ClosedError, MovedError, Port, Ractor


def through_a_ractor(message, move=False):
    ractor = Ractor(Ractor.receive)
    ractor.send(message, move=move)
    return ractor.value()


def box_class():
    class Box:
        def __init__(self, content):
            self.content = content

        def __len__(self):
            return 1

    return Box


Box = box_class()  # Travels by value, so ractors need not import this module.


def test_a_copy_is_deep_and_keeps_cycles_and_aliases():
    shared = [1]
    message = {"a": shared, "b": shared, "array": numpy.arange(3), "bytes": bytearray(b"x")}
    message["self"] = message
    copy = through_a_ractor(message)
    assert copy["a"] is copy["b"] is not shared
    assert copy["self"] is copy
    assert copy["array"].tolist() == [0, 1, 2]
    assert type(copy["bytes"]) is bytearray


def test_a_message_is_copied_as_it_is_sent():
    port, message = Port(), [1]
    port.send(message)
    message.append(2)
    assert port.receive() == [1]


def test_what_cannot_be_copied_is_named_in_the_sender():
    port = Port()
    with pytest.raises(TypeError, match=r"threading\.Thread"):
        Ractor(id, threading.Thread())
    cycle = {}
    cycle.update(me=cycle, jobs=[1, Box(threading.Lock())])
    with pytest.raises(TypeError, match=r"_thread\.lock \(at \['jobs'\]\[1\]\.content in the dict"):
        port.send(cycle)
    with pytest.raises(TypeError, match="generator"):
        port.send(each for each in ())
    with open(__file__) as file, pytest.raises(TypeError, match="TextIOWrapper"):
        port.send(file)
    port.send("the port still works")
    assert port.receive() == "the port still works"


def test_a_scripts_class_comes_back_as_itself_and_unchanged(script):
    script("""
        import dataclasses, enum, typing

        class Colour(enum.Enum):
            RED = 1

        class Pair(typing.NamedTuple):
            left: Colour

        @dataclasses.dataclass
        class Point:
            x: int
            tags: list = dataclasses.field(default_factory=list)
            made = 0

            def scaled(self):
                return self.x * SCALE

        SCALE = 2

        def work(point):
            Point.made = 99
            return Point(point.scaled()), Pair(Colour.RED), Ractor.receive() == point

        ractor = Ractor(work, Point(1))
        ractor.send(Point(1))
        assert ractor.value() == (Point(2), Pair(Colour.RED), True)
        SCALE = 3
        assert (Point.made, Point(1).scaled()) == (0, 3)
        assert Ractor(Point.scaled, Point(1)).value() == 3
    """)


def test_sockets_and_raw_files_arrive_as_duplicates(tmp_path):
    def use(first):
        second, file = Ractor.receive()
        with first, second, file:
            first.sendall(b"a")
            second.sendall(b"b")
            file.write(b"c")

    ours, theirs = socket.socketpair()
    with ours, theirs, io.FileIO(tmp_path / "file", "w") as file:
        ractor = Ractor(use, theirs)
        ractor.send((theirs, file))
        theirs.close()
        ractor.join()
        assert ours.recv(2, socket.MSG_WAITALL) == b"ab"
        assert ours.recv(1) == b""
    assert (tmp_path / "file").read_bytes() == b"c"


def test_a_socket_in_a_message_that_is_never_read_is_closed():
    ours, theirs = socket.socketpair()
    ractor, port = Ractor(Ractor.receive), Port()
    with theirs:
        port.send(theirs)
        ractor.send("first")
        try:
            ractor.send(theirs)
        except ClosedError:
            ractor.join()
    del port
    with ours:
        assert ours.recv(1) == b""


def test_one_message_can_hold_hundreds_of_descriptors():
    buffers = through_a_ractor([Buffer(bytes([number % 256])) for number in range(450)])
    assert [bytes(buffer)[0] for buffer in buffers] == [number % 256 for number in range(450)]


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


def test_numpy_can_work_on_a_buffer_that_moves_there_and_back():
    def double():
        buffer = Ractor.receive()
        numpy.frombuffer(buffer.view, dtype="int64")[:] *= 2
        return buffer

    buffer = Buffer(numpy.arange(1_000_000, dtype="int64").data)
    view = buffer.view
    ractor = Ractor(double)
    ractor.send(buffer, move=True)
    for use in (len, bytes, lambda moved: moved.view):
        with pytest.raises(MovedError):
            use(buffer)
    with pytest.raises(ValueError, match="released"):
        view[0]
    assert numpy.frombuffer(ractor.value().view, dtype="int64")[-1] == 1_999_998


def test_a_move_copies_nothing():
    port = Port()
    huge = Buffer(1 << 40)  # More than the machine has, but for the two pages that are touched.
    huge.view[-1] = 7
    port.send(huge, move=True)
    assert port.receive().view[-1] == 7


def test_a_buffer_sent_without_move_is_a_copy():
    port, buffer = Port(), Buffer(b"abc")
    port.send(buffer)
    buffer.view[0] = 0
    assert bytes(port.receive()) == b"abc"


@pytest.mark.parametrize(
    "borrow", [lambda view: view[1:], lambda view: numpy.frombuffer(view, "u1")]
)
def test_a_buffer_does_not_move_while_something_could_still_write_to_it(borrow):
    port, buffer = Port(), Buffer(4)
    borrowed = borrow(buffer.view)
    with pytest.raises(TypeError, match="delete those first"):
        port.send(buffer, move=True)
    borrowed[-1] = 9
    assert buffer.view[-1] == 9
    del borrowed
    port.send(buffer, move=True)
    assert bytes(port.receive()) == b"\0\0\0\x09"


def test_a_buffer_may_be_empty_but_not_negative_or_text():
    assert bytes(through_a_ractor(Buffer(0), move=True).view) == b""
    with pytest.raises(ValueError, match="negative"):
        Buffer(-1)
    with pytest.raises(TypeError, match="size or bytes"):
        Buffer("text")


def test_a_socket_that_is_moved_is_closed_in_the_sender():
    ours, theirs = socket.socketpair()
    with ours, through_a_ractor(theirs, move=True) as back:
        assert theirs.fileno() == -1
        back.sendall(b"x")
        assert ours.recv(1) == b"x"


def test_a_socket_left_in_a_closed_port_is_closed_when_its_ractor_ends():
    def leave_unread(line):
        sys.port = Port()
        sys.port.send(line)
        sys.port.close()

    ours, theirs = socket.socketpair()
    with theirs:
        Ractor(leave_unread, theirs).join()
    with ours:
        assert ours.recv(1) == b""


def test_large_arguments_and_values_arrive():
    content = bytes(range(256)) * 20_000
    assert Ractor(lambda sent: sent[::-1], content).value() == content[::-1]
