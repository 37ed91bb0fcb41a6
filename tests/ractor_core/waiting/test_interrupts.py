import asyncio
import time

import pytest
import uvloop

from ractor_core import ClosedError, Port, Ractor, RemoteError


@pytest.mark.parametrize(
    "blocked",
    [
        lambda: Ractor.receive(),
        lambda: Ractor.select(Port(), Ractor.main()),
        lambda: time.sleep(60),
        lambda: Ractor.yield_(1),
        lambda: asyncio.run(Ractor.areceive()),
        lambda: [None for _ in iter(int, 1) if False],
        lambda: [None for port in [Port()] for _ in iter(int, 1) if port.send(0) or port.receive()],
    ],
    ids=["receive", "select", "sleep", "yield", "loop", "computing", "sending"],
)
def test_an_interrupt_is_raised_wherever_the_ractor_is(blocked, start):
    def catch(ready):
        try:
            ready.send(None)
            blocked()
        except KeyboardInterrupt as error:
            return error.args

    ready = Port()
    ractor = start(catch, ready)
    ready.receive()
    ractor.interrupt(KeyboardInterrupt("stop"))
    assert ractor.value() == ("stop",)


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
@pytest.mark.parametrize("blocked", [lambda: Ractor.areceive(), lambda: asyncio.sleep(60)])
def test_in_a_loop_an_interrupt_is_raised_in_the_main_task(run, blocked, start):
    async def catch(ready):
        try:
            asyncio.get_running_loop().call_soon(ready.send, None)
            await blocked()
        except LookupError:
            return "caught"

    ready = Port()
    ractor = start(lambda: run(catch(ready)))
    ready.receive()
    ractor.interrupt(LookupError)
    assert ractor.value() == "caught"


def test_an_uncaught_interrupt_ends_the_ractor_even_if_it_was_sent_before_the_start():
    ractor = Ractor(time.sleep, 60)
    ractor.interrupt(TimeoutError)
    with pytest.raises(RemoteError) as caught:
        ractor.join()
    assert type(caught.value.__cause__) is TimeoutError
    with pytest.raises(ClosedError):
        ractor.interrupt(TimeoutError)


def test_main_can_be_interrupted(script):
    script("""
        try:
            Ractor(lambda: Ractor.main().interrupt(LookupError("wake up")))
            Ractor.receive()
        except LookupError as error:
            assert str(error) == "wake up"
    """)


def test_interrupts_lose_no_message():
    # Apart from the `try`, as CPython 3.13.0 leaves a `while` loop's jump outside its handlers.
    def receive_all(received):
        while "end" not in received[-1:]:
            received += [Ractor.receive()]

    def collect(ready):
        received = []
        while True:
            try:
                ready.send(None)
                receive_all(received)
                return received
            except LookupError:
                pass

    ready = Port()
    ractor = Ractor(collect, ready)
    ready.receive()
    for batch in range(30):
        for number in range(300):
            ractor.send(batch * 300 + number)
        ractor.interrupt(LookupError)
        ready.receive()
    ractor.send("end")
    assert ractor.value() == [*range(9000), "end"]
