"""Taking a report changes nothing for the application."""

import asyncio
import gc
import threading
import weakref

from tests.shunter.locks.hangs import LIMIT, Cache, by_global, stock
from tests.support import eventually


def test_none_of_the_applications_code_is_run(stage):
    calls = []

    def spy(self, *arguments):
        calls.append(arguments)
        raise RuntimeError

    names = ("__getattr__", "__repr__", "__bool__", "__eq__", "__hash__", "__len__")
    members = dict.fromkeys(names, spy) | {"__class__": property(spy), "__dict__": property(spy)}
    lock = threading.Lock()
    members |= {"guard": property(lambda self: calls.append("guard") or lock)}
    members |= {"__enter__": lambda self: None, "__exit__": lambda self, *error: None}
    proxy = type("Meta", (type,), dict.fromkeys(names[1:], spy) | {"__hash__": type.__hash__})(
        "Proxy", (), members
    )()

    async def holder():
        asyncio.current_task().add_done_callback(lambda _: proxy)
        with proxy, lock:
            await stage.ahold()

    def waiter():
        with proxy.guard:
            pass

    a, b = stage.queue_up(holder, waiter, " on ")
    assert (b.waits_on, b.waits_for, calls) == ("proxy.guard", (a.id,), ["guard"])


def test_a_report_keeps_no_variable_alive(stage):
    dropped, kept = threading.Event(), []

    def hold():
        dropped.wait(LIMIT)

    def holder():
        value = Cache()
        kept.append(weakref.ref(value))
        with stock:
            hold()
            del value
            stage.hold()

    stage.queue_up(holder, by_global, "stock")
    dropped.set()
    assert eventually(lambda: (gc.collect(), kept[0]() is None)[1])
