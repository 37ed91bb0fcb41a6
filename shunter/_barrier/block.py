"""The `with` block that users write."""

import asyncio
import contextlib
from collections.abc import Iterator

from .membership import take_part
from .participant import Caller, current_caller


class Barrier:
    def __init__(self, timeout: float | None) -> None:
        self._timeout = timeout
        self._releases: list[contextlib.ExitStack] = []

    def __enter__(self) -> None:
        with self._claim() as caller:
            if caller and caller.loop:
                raise RuntimeError(
                    "`with shunter.barrier()` would block the event loop whose requests it waits"
                    " for: use `async with`"
                )
            if caller:
                caller.granted.result(self._timeout)

    async def __aenter__(self) -> None:
        with self._claim() as caller:
            if caller:
                async with asyncio.timeout(self._timeout):
                    await asyncio.wrap_future(caller.granted)

    def __exit__(self, *exception: object) -> None:
        self._releases.pop().close()

    async def __aexit__(self, *exception: object) -> None:
        self.__exit__()

    @contextlib.contextmanager
    def _claim(self) -> Iterator[Caller | None]:
        """Claim the barrier and yield the caller, or yield None if this is a nested barrier.

        If the caller's wait fails, the claim is released.
        """
        with contextlib.ExitStack() as release:
            outer = current_caller.get()
            if outer and outer.holds:
                yield None
            else:
                participant = take_part()
                caller = participant.claim()
                release.callback(participant.release, caller)
                try:
                    yield caller
                except TimeoutError:
                    raise TimeoutError(
                        f"other executions were still running after {self._timeout:g} s;"
                        " /debug/locks shows them, and so does SIGUSR1 to Shunter's own server"
                    ) from None
                # The variable is never reset, because the block may end in another context. Readers
                # check `holds` instead.
                current_caller.set(caller)
            self._releases.append(release.pop_all())


def barrier(timeout: float | None = 30) -> Barrier:
    """Wait until no other execution runs in any worker, and hold new ones until the block ends.

    Use it with `async with`, or with `with` in a thread. If the others have not finished within
    `timeout` seconds, it raises TimeoutError and lets the new ones go.
    """
    return Barrier(timeout)
