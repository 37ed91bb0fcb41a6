import asyncio
import threading

import pytest
import uvloop

from ractor_core import ClosedError, Port, Ractor

either_loop = pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])


@either_loop
def test_awaiting_gives_messages_timeouts_and_the_close(run, start):
    port = Port()
    echo = start(lambda port: [port.send(Ractor.receive()) for _ in range(300)], port)

    async def main():
        for number in range(300):
            echo.send(number)
            assert await port.areceive() == number
        with pytest.raises(TimeoutError):
            await port.areceive(timeout=0.01)
        asyncio.get_running_loop().call_soon(port.close)
        with pytest.raises(ClosedError):
            await port.areceive()

    run(main())


@either_loop
@pytest.mark.parametrize("turns", range(4))
def test_a_cancelled_receive_loses_no_message(run, turns):
    async def main():
        port = Port()
        receiving = asyncio.create_task(port.areceive())
        await asyncio.sleep(0)
        port.send("kept")
        for _ in range(turns):
            await asyncio.sleep(0)
        receiving.cancel()
        try:
            return await receiving
        except asyncio.CancelledError:
            return await port.areceive(timeout=0)

    assert run(main()) == "kept"


@either_loop
def test_tasks_that_share_a_port_get_each_message_once(run):
    async def main():
        port = Port()
        Ractor(lambda port: [port.send(number) for number in range(50)], port)
        return await asyncio.gather(*(port.areceive() for _ in range(50)))

    assert sorted(run(main())) == list(range(50))


@either_loop
def test_a_loop_can_await_many_ports_that_come_and_go(run):
    async def main():
        for number in range(300):
            port = Port()
            asyncio.get_running_loop().call_soon(port.send, number)
            assert await port.areceive(timeout=30) == number
            if number % 2:
                port.close()

    run(main())


@either_loop
@pytest.mark.parametrize("same_port", [False, True])
def test_a_thread_gets_its_messages_while_a_loop_is_stuck(run, same_port):
    for_thread, received = Port(), []
    for_loop = for_thread if same_port else Port()
    thread = threading.Thread(target=lambda: received.append(for_thread.receive()))

    async def main():
        thread.start()
        waiting = asyncio.create_task(for_loop.areceive())
        await asyncio.sleep(0)
        Ractor(Port.send, for_thread, "hello")
        thread.join()
        waiting.cancel()

    run(main())
    assert received == ["hello"]
