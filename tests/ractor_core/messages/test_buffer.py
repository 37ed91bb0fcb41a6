import numpy
import pytest

from ractor_core import Buffer, MovedError, Port, Ractor
from tests.ractor_core.support import through_a_ractor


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
