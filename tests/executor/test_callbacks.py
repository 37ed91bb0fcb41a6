import asyncio
import contextvars
import pickle
import signal

import anyio
import pytest

from executor import Executor
from tests.interlock.support import in_loop, spawn


class Hook:
    def __init__(self, events, name, fails=False):
        self.events, self.name, self.fails = events, name, fails

    def run(self):
        self.events.append(f"run {self.name}")
        if self.fails:
            raise ValueError(self.name)
        return f"state of {self.name}"

    def complete(self, state):
        self.events.append(f"complete {state}")


class AsyncHook(Hook):
    async def run(self):
        await asyncio.sleep(0)
        return super().run()

    async def complete(self, state):
        await asyncio.sleep(0)
        super().complete(state)


def fail(error):
    def callback(*arguments):
        raise error

    return callback


def blocking(executor, body):
    with executor.wrap():
        body()


@in_loop
async def suspending(executor, body):
    async with executor.wrap():
        body()


both_ways = pytest.mark.parametrize("wrap", [blocking, suspending])
both_hooks = pytest.mark.parametrize("hook", [Hook, AsyncHook])


@both_ways
@both_hooks
def test_callbacks_run_in_order_and_complete_in_reverse_inside_outer_hooks(wrap, hook):
    executor, events = Executor(), []
    executor.to_run(lambda: events.append("run 1") or "ignored")
    executor.to_complete(lambda: events.append("complete 1"))
    executor.register_hook(hook(events, "inner"))
    executor.register_hook(hook(events, "outer"), outer=True)
    executor.to_run(lambda: events.append("run 2"))
    executor.to_complete(lambda: events.append("complete 2") or "ignored")
    wrap(executor, lambda: events.append("body"))
    assert events == [
        *("run outer", "run 1", "run inner", "run 2", "body"),
        *("complete 2", "complete state of inner", "complete 1", "complete state of outer"),
    ]


@both_ways
@both_hooks
def test_when_a_run_callback_fails_only_the_hooks_that_ran_are_completed(wrap, hook):
    executor, events = Executor(), []
    for name in "abc":
        executor.register_hook(hook(events, name, fails=name == "b"))
    executor.to_complete(lambda: events.append("to_complete"))
    executor.on_error(lambda error: events.append(f"error {error}"))
    with pytest.raises(ValueError, match="b"):
        wrap(executor, lambda: events.append("body"))
    assert events == ["run a", "run b", "error b", "to_complete", "complete state of a"]
    assert not executor.active
    assert not executor._live


@both_ways
@pytest.mark.parametrize("body_fails", [False, True])
def test_all_complete_callbacks_run_and_the_first_error_is_raised(wrap, body_fails, caplog):
    executor, reported, events = Executor(), [], []
    body, first, second = KeyError("body"), ValueError("first"), OSError("second")
    executor.on_error(reported.append)
    executor.to_complete(lambda: events.append("last"))
    executor.to_complete(fail(second))
    executor.to_complete(fail(first))
    errors = [body, first, second][not body_fails :]
    with pytest.raises(type(errors[0])):
        wrap(executor, fail(body) if body_fails else lambda: None)
    assert (events, reported) == (["last"], errors)
    assert [record.exc_info[1] for record in caplog.records] == errors[1:]


def test_ctrl_c_in_a_complete_callback_wins_but_skips_nothing_and_is_no_error():
    executor, events = Executor(), []
    executor.on_error(lambda error: events.append(type(error)))
    executor.to_complete(lambda: events.append("last"))
    executor.to_complete(fail(KeyboardInterrupt()))
    with pytest.raises(KeyboardInterrupt):
        blocking(executor, fail(ValueError()))
    assert events == [ValueError, "last"]


def test_ctrl_c_during_an_async_callback_of_a_blocking_wrap_is_raised_as_itself():
    executor = Executor()

    @executor.to_run
    async def interrupted():
        signal.raise_signal(signal.SIGINT)
        await asyncio.Event().wait()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            blocking(executor, lambda: None)
    finally:
        signal.signal(signal.SIGINT, previous)


def test_on_error_gets_an_exception_once_however_many_executions_it_ends():
    executor, reported = Executor(), []
    executor.on_error(lambda error: reported.append((error, executor.active)))
    error = ValueError()
    with pytest.raises(ValueError), executor.wrap(), executor.wrap(), executor.wrap(fresh=True):  # noqa: PT011
        spawn(lambda: blocking(executor, fail(error))).result()
    assert reported == [(error, True)]
    assert isinstance(pickle.loads(pickle.dumps(error)), ValueError)


@in_loop
async def test_a_group_of_errors_that_were_reported_is_not_reported_again():
    executor, reported = Executor(), []
    executor.on_error(reported.append)

    @executor.wrap(fresh=True)
    async def child():
        raise KeyError

    with pytest.raises(ExceptionGroup):
        async with executor.wrap(), asyncio.TaskGroup() as group:
            group.create_task(child())
    assert [type(error) for error in reported] == [KeyError]


@both_ways
def test_a_failing_on_error_callback_is_logged_and_hides_nothing(wrap, caplog):
    executor, reported = Executor(), []
    executor.on_error(fail(OSError()))

    @executor.on_error
    async def report(error):
        reported.append(error)

    with pytest.raises(KeyError) as raised:
        wrap(executor, fail(KeyError()))
    assert reported == [raised.value]
    assert "on_error callback" in caplog.text


@pytest.mark.parametrize("phase", ["run", "body", "complete"])
@in_loop
async def test_async_callbacks_finish_when_the_task_is_cancelled_again_and_again(phase):
    executor, events = Executor(), []
    executor.on_error(events.append)

    async def step(name):
        for _ in range(3):
            if name == phase:
                task.cancel()
            await asyncio.sleep(0)
        events.append(name)

    executor.to_run(lambda: step("run"))
    executor.to_complete(lambda: events.append("last"))
    executor.to_complete(lambda: step("complete"))
    task = asyncio.create_task(executor.wrap()(step)("body"))
    await asyncio.wait([task])
    assert task.cancelled()
    assert events == ["run", *["body"] * (phase == "complete"), "complete", "last"]


@in_loop
async def test_async_callbacks_finish_inside_a_cancelled_anyio_scope():
    executor, events = Executor(), []

    @executor.to_complete
    async def complete():
        await anyio.sleep(0.001)
        events.append("complete")

    with anyio.CancelScope() as scope:
        async with executor.wrap():
            scope.cancel()
    assert (events, scope.cancelled_caught) == (["complete"], True)


@in_loop
async def test_an_async_callback_keeps_its_own_timeouts_and_shares_the_context():
    executor = Executor()
    variable = contextvars.ContextVar("variable", default="unset")

    class Setting:
        async def run(self):
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(0):
                    await asyncio.Event().wait()
            return variable.set("set")

        async def complete(self, token):
            variable.reset(token)

    executor.register_hook(Setting())
    async with executor.wrap():
        assert variable.get() == "set"
    assert variable.get() == "unset"


@in_loop
async def test_a_blocking_wrap_on_a_loop_refuses_an_async_callback_before_anything_runs():
    executor, events = Executor(), []
    executor.to_run(lambda: events.append("run"))

    @executor.to_complete
    async def release():
        pass

    with pytest.raises(RuntimeError, match=r"release cannot be awaited.*async with"):
        blocking(executor, lambda: events.append("body"))
    assert (events, executor._live) == ([], set())
    async with executor.wrap():
        blocking(executor, lambda: events.append("nested"))
    assert events == ["run", "nested"]


@in_loop
async def test_an_awaitable_that_could_not_be_foreseen_is_refused_too():
    executor, events = Executor(), []
    executor.to_complete(lambda: events.append("last"))
    executor.to_complete(lambda: asyncio.sleep(0))
    with pytest.raises(RuntimeError, match="sleep cannot be awaited"):
        blocking(executor, lambda: None)
    assert events == ["last"]


def test_an_execution_completes_what_was_registered_when_it_began():
    executor, events = Executor(), []
    hook = executor.register_hook(Hook(events, "old"))
    with executor.wrap():
        (registration,) = executor._registrations
        assert registration.target is hook
        executor._unregister(registration)
        executor.register_hook(Hook(events, "new"))
    blocking(executor, lambda: None)
    assert events == ["run old", "complete state of old", "run new", "complete state of new"]


@pytest.mark.parametrize(
    "method", ["to_run", "to_complete", "on_error", "register_hook", "local", "cache"]
)
def test_what_cannot_be_called_is_refused_at_once(method):
    executor = Executor()
    with pytest.raises(TypeError, match="'oops'"):
        getattr(executor, method)("oops")
    assert executor._registrations == ()
