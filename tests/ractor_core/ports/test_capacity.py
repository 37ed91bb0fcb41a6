import asyncio
import os
import signal

import pytest

from ractor_core import ClosedError, Port, Ractor, RemoteError


class Box:
    content = "kept"


def test_a_full_port_refuses_until_a_message_is_received():
    port, box = Port[object](capacity=2), Box()
    port.send(1)
    Ractor(port.send, 2).join(30)
    with pytest.raises(TimeoutError, match="room"):
        port.send(box, move=True, timeout=0)
    with pytest.raises(RemoteError, match="TimeoutError"):
        Ractor(lambda: port.send(0, timeout=0.01)).join(30)
    assert (box.content, Ractor.select(port)[1]) == ("kept", 1)
    port.send(3, timeout=0)
    with pytest.raises(TimeoutError):
        port.send(4, timeout=0)
    port.close()
    assert list(port) == [2, 3]


def test_many_producers_never_overfill_it_and_lose_nothing(start):
    def produce(port, name):
        for number in range(200):
            port.send((name, number), timeout=30)

    port, got = Port(capacity=3), []
    for name in "abc":
        start(produce, port, name)
    for _ in range(600):
        got.append(port.receive(30))
        assert port._inbox.arrived() - len(got) <= 3
    for name in "abc":
        assert [number for who, number in got if who == name] == list(range(200))


@pytest.mark.parametrize("ending", ["close", "kill"])
def test_senders_that_wait_hear_of_the_ports_end(start, ending):
    def owner(reply):
        with Port(capacity=1) as port:
            reply.send(port)
            Ractor.receive(30)
        Ractor.receive(30)

    async def main():
        await port.asend("fills it")
        senders = [asyncio.create_task(port.asend(n, timeout=30)) for n in range(2)]
        await asyncio.sleep(0)
        assert not any(sender.done() for sender in senders)
        ractor.send(None) if ending == "close" else os.kill(ractor.pid, signal.SIGKILL)
        return await asyncio.gather(*senders, return_exceptions=True)

    reply = Port()
    ractor = start(owner, reply)
    port = reply.receive(30)
    assert [type(each) for each in asyncio.run(main())] == [ClosedError, ClosedError]


def test_async_for_reads_what_asend_sends_and_a_cancelled_send_sends_nothing():
    async def produce(port):
        with port:
            for number in range(1, 5):
                await port.asend(number, timeout=30)

    async def main():
        port = Port(capacity=1)
        await port.asend(0)
        cancelled = asyncio.create_task(port.asend("never"))
        await asyncio.sleep(0)
        cancelled.cancel()
        async with asyncio.timeout(30), asyncio.TaskGroup() as tasks:
            tasks.create_task(produce(port))
            return [number async for number in port]

    assert asyncio.run(main()) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("capacity", "kind"), [(0, ValueError), (1.5, TypeError)])
def test_a_bad_capacity_is_named(capacity, kind):
    with pytest.raises(kind, match="capacity must be"):
        Port(capacity)
