"""Which long waits make a worker waiting."""

import asyncio
import threading

import pytest
from fastapi.responses import StreamingResponse

import ractor_core
from tests.shunter.locks.hangs import by_global, directly, stock
from tests.support import eventually


@pytest.mark.parametrize(
    ("make", "wait", "name"),
    [
        (asyncio.Event, lambda it: it.wait(), "asyncio.Event.wait"),
        (asyncio.Queue, lambda it: it.get(), "asyncio.Queue.get"),
        (ractor_core.Port, lambda it: it.areceive(), "Port.receive"),
    ],
)
def test_a_request_that_waits_long_makes_the_worker_waiting(stage, impatient, make, wait, name):
    orders = make()

    async def handler():
        await wait(orders)

    stage.request("a", handler)
    assert stage.owner("a", name).waits_on == "orders"
    assert stage.until("waiting").findings[0].headline.endswith(f"in {name} on orders")


def test_an_idle_stream_is_not_waiting(stage, impatient):
    async def events():
        yield "hello"
        await asyncio.Queue().get()

    stage.request("a", lambda: StreamingResponse(events()))
    eventually(lambda: (stage.owner("a").waited or 0) > 0.1)
    assert stage.diagnose().status == "working"


def test_background_work_that_queues_is_not_waiting(stage, impatient):
    stage.request("a", lambda: StreamingResponse(directly(stock, stage.hold) for _ in range(1)))
    stage.holder("a")
    threading.Thread(target=by_global).start()
    eventually(lambda: (stage.owner("a").waited or 0) > 0.1)
    assert stage.diagnose().status == "working"
