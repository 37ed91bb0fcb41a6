"""For a server that loads one application, and decides for itself when and how to reload it."""

import contextlib
from collections.abc import Callable, Collection, Iterator
from types import CodeType, FrameType, ModuleType
from typing import TypeVar

from .._caller import Awaiting, Caller
from .._code.importing import Listener
from .._code.swapping import BodySwapper
from .._files.roots import Roots
from .._files.states import FileStates
from .._project import Project
from .._reloader import Paths, Reloader

T = TypeVar("T")


class Host(Listener):
    """A server's interface to the reloader.

    It records what the code was loaded from, and calls the callbacks. It never unloads.
    """

    def __init__(
        self,
        reloader: Reloader,
        paths: Paths,
        ask_for_reload: Callable[[], None],
        states: FileStates | None = None,
    ) -> None:
        self.roots = Roots(paths)
        self.project = Project(self.roots, follows_requests=True, states=states)
        self.bodies = BodySwapper(self.project.importer)
        # Called with the error when a module that a request imports fails.
        self.on_late_failure: Callable[[Exception], None] | None = None
        self._reloader = reloader
        reloader._ask_host = ask_for_reload
        self.project.importer.listeners.append(self)

    @contextlib.contextmanager
    def recording_inputs(self) -> Iterator[None]:
        """Treat all files used inside the block as inputs. It wraps the import and the startup."""
        self.project.inputs.begin_startup()
        try:
            yield
        finally:
            self.project.inputs.end_startup()

    def load(self, find: Callable[[], T]) -> T:
        """Call `find`, which imports the application and calls its factory."""
        with self.recording_inputs():
            return find()

    def running_startup(self) -> contextlib.AbstractContextManager[None]:
        return self.recording_inputs()

    def attributing_to_no_module(self) -> contextlib.AbstractContextManager[None]:
        """Keep the server's own work in the block from being attributed to the current import."""
        return contextlib.nullcontext()

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        is_late = is_project and not self.project.inputs.is_starting
        if is_late and isinstance(error, Exception) and self.on_late_failure is not None:
            self.on_late_failure(error)

    @property
    def kept(self) -> Collection[object]:
        """A view of the objects that `keep` has made in this process, in order."""
        return self._reloader._kept.values()

    async def announce_unload(self) -> None:
        """Call the unload callbacks in a process that is about to end, which unloads everything."""
        caller = Awaiting()
        async with contextlib.AsyncExitStack() as stack:
            await self._enter_for_callbacks(caller, stack)
            await self._reloader._call(caller, "before_class_unload")
            await self._reloader._call(caller, "after_class_unload")

    async def _enter_for_callbacks(self, caller: Caller, stack: contextlib.AsyncExitStack) -> None:
        reloader = self._reloader
        if reloader._callbacks("before_class_unload") or reloader._callbacks("after_class_unload"):
            await caller.enter(stack, reloader._executor.wrap())

    async def run_and_complete(self, caller: Caller, stack: contextlib.AsyncExitStack) -> None:
        """Call `to_run` and `to_complete` callbacks for the first execution after a reload."""
        await self._reloader._run_and_complete(caller, stack)


def is_keeping(frame: FrameType) -> bool:
    """Whether this is the frame of `keep`, which calls a factory."""
    return frame.f_code is Reloader.keep.__code__


def may_keep(steps: list[CodeType]) -> bool:
    """Whether a module looks as if it could call `keep`, in whichever of its functions."""
    names: set[str] = set()
    pending = list(steps)
    for each in pending:
        names.update(each.co_names)
        pending += [it for it in each.co_consts if type(it) is CodeType]
    return "keep" in names and "reloader" in names


def is_hosted(reloader: Reloader) -> bool:
    """Whether a server, rather than the reloader itself, decides when to reload."""
    return reloader._ask_host is not None


def outlives_unload(reloader: Reloader, thing: object) -> bool:
    """Whether an object survives: `keep` has it, or it is a loaded module's global or callback."""
    records = reloader._modules.records.values() if reloader._modules else ()
    return any(
        it is thing
        for holder in (
            reloader._kept.values(),
            (it.target for it in reloader._registrations),
            *(vars(record.module).values() for record in records),
        )
        for it in holder
    )
