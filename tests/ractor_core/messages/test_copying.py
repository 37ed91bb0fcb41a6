import io
import socket
import sys
import threading

import numpy
import pytest

from ractor_core import Buffer, ClosedError, Port, Ractor
from tests.ractor_core.support import Box, through_a_ractor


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


def test_an_argument_that_cannot_be_copied_is_named_by_its_number(template):
    for call in (Ractor, template.run):
        with pytest.raises(TypeError, match=r"in argument 2: .*lock \(at \['a'\] in the dict\)"):
            call(print, "fine", {"a": threading.Lock()})
