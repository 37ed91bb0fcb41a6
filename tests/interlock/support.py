import asyncio
import contextlib
import functools
import threading
from concurrent.futures import Future

from tests.support import eventually


def spawn(function, name=None):
    """Call it in a plain thread, and return the future of its result."""
    future = Future()

    def call():
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, name=name, daemon=True).start()
    return future


def visit(*blocks, name=None):
    """Enter these blocks in a thread, and leave at once."""

    def enter():
        with contextlib.ExitStack() as stack:
            for block in blocks:
                stack.enter_context(block)

    return spawn(enter, name)


class Holder:
    """A thread that stays inside some blocks until it is told to leave."""

    def __init__(self, *blocks, name=None):
        self.inside = threading.Event()
        self._leave = threading.Event()
        self.done = visit(*blocks, self._staying(), name=name)

    @contextlib.contextmanager
    def _staying(self):
        self.inside.set()
        self._leave.wait()
        yield

    def leave(self):
        self._leave.set()
        self.done.result(30)

    def __enter__(self):
        assert self.inside.wait(30)
        return self

    def __exit__(self, *exception):
        self.leave()


def awaiting(interlock, what, count=1):
    """The owners that await it, once there are enough of them."""

    def found():
        owners = [owner for owner in interlock.snapshot() if owner.awaits == what]
        return len(owners) >= count and owners

    return eventually(found)


async def until_awaiting(interlock, what, count=1):
    while sum(owner.awaits == what for owner in interlock.snapshot()) < count:
        await asyncio.sleep(0.001)


async def enter(*blocks, then=None):
    async with contextlib.AsyncExitStack() as stack:
        for block in blocks:
            await stack.enter_async_context(block)
        if then is not None:
            await then()


def is_free(interlock):
    try:
        visit(interlock.unloading(timeout=0)).result(30)
    except TimeoutError:
        return False
    return interlock.snapshot() == []


def in_loop(test):
    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(test(*args, **kwargs))

    return run
