"""The list of all that Shunter replaces or hooks in other people's code, and the way to do it.

docs/architecture.md has the same list. tests/shunter/test_patches.py compares both with what it
finds in running servers.
"""

import abc
import enum
from typing import Any, NamedTuple


class Lifetime(enum.Enum):
    IMPORT = "import"  # undone when the app has been imported
    STARTUP = "startup"  # undone once it has started, and made again if a request imports
    PROCESS = "process"


class Entry(NamedTuple):
    purpose: str
    lifetime: Lifetime
    # Each is "owner.attribute", where the owner is a module or a class. `*` matches any text.
    names: tuple[str, ...]


def _entry(purpose: str, lifetime: str, names: str) -> Entry:
    return Entry(purpose, Lifetime(lifetime), tuple(names.split()))


ENTRIES = (
    _entry(
        "Let the import make tasks for the loop that will serve", "import",
        "asyncio.create_task asyncio.get_running_loop",
    ),
    _entry("Give the import that loop", "import", "*.get_event_loop *.set_event_loop"),
    _entry("Hear of files, connections and commands", "process", "sys.addaudithook"),
    _entry(
        "Know which modules run and are sought", "process",
        "SourceFileLoader.exec_module FileFinder.find_spec sys.path_hooks",
    ),
    _entry("Never load a stale .pyc", "process", "SourceFileLoader.get_code"),
    _entry("Notice a file that is sought and missing", "process", "os.stat"),
    _entry(
        "Notice looks at files that raise no audit event", "startup",
        "os.lstat os.access os.readlink _StringGlobber.lstat linecache.getlines",
    ),
    _entry(
        "Notice the same on Windows, where these do not call os.stat", "startup",
        "ntpath.exists ntpath.lexists ntpath.isfile ntpath.isdir ntpath.islink",
    ),
    _entry("Notice a child process that may run Python", "process", "BaseProcess.start"),
    _entry("Know which module imports which", "startup", "importlib._bootstrap._find_and_load"),
    _entry("Hear of imports of modules that are loaded", "startup", "builtins.__import__"),
    _entry("Know which module made each object", "startup", "gc.callbacks"),
    _entry(
        "Know which libraries depend on Django's settings and apps", "import",
        "LazySettings.__getattribute__ django.utils.module_loading.cached_import",
    ),
    _entry(
        "Know which libraries read the environment", "import",
        "_Environ.__getitem__ _Environ.__iter__",
    ),
    _entry("Hide that the import collects garbage less often", "startup", "gc.get_threshold"),
    _entry(
        "Hold threads back, and notice a wait for one", "import",
        "Thread.start Thread.join Thread.is_alive Thread.ident Thread.native_id Event.is_set"
        " Condition.wait Future.done time.sleep",
    ),
    _entry(
        "Notice side effects that a fork would not repeat", "import",
        "os.getpid Popen.__init__ Popen.communicate",
    ),
    _entry(
        "Ask macOS for its proxies in another process", "import",
        "urllib.request._get_proxies urllib.request._get_proxy_settings",
    ),
    _entry("Notice a job whose time a fork would miss", "import", "BaseScheduler.add_job"),
    _entry("Know whose handlers run in a fork", "import", "os.register_at_fork"),
    _entry(
        "Give a fork's event loops their own descriptors", "import",
        "socket.socketpair Loop.__new__",
    ),
    _entry(
        "Give each fork its own random numbers", "import",
        "Random.gauss_next numpy.random.bit_generator.randbits",
    ),
    _entry("Notice a random draw", "import", "os.urandom os.getrandom random._urandom"),
    _entry("Know which execution started a thread", "process", "Thread.start"),
    _entry(
        "Take over runserver", "process",
        "BaseCommand.execute BaseCommand.create_parser Command.inner_run"
        " django.utils.autoreload.run_with_reloader",
    ),
    _entry(
        "Notice writes that outdate the query cache", "process",
        "Connection._commit_impl Connection._commit_twophase_impl Connection.connection"
        " Pool.connect",
    ),
    _entry("Hold Celery's jobs during a reload", "process", "*Consumer.create_task_handler"),
    # A ractor need not import this package, so it makes these without the classes below.
    _entry("Import the code that the server started with", "process", "sys.meta_path"),
    _entry("Report what a ractor imports", "process", "SourceFileLoader.get_code"),
    _entry("Let a ractor set up logging of its own", "process", "logging.basicConfig"),
)  # fmt: skip

_ATTRIBUTES = {name.rpartition(".")[2] for entry in ENTRIES for name in entry.names}
_ABSENT = object()
# The patches that are in place, the oldest first.
_in_place: dict["Patch", None] = {}


def patched() -> set[str]:
    """Return the names of all that is patched or hooked in this process now."""
    return {patch.name for patch in tuple(_in_place)}


class Patch(abc.ABC):
    """A change to someone else's attribute, which lasts from the first `open` to the last `close`.

    A patch that cannot be removed then stays in place, so it must do no harm when it has no users.
    """

    def __init__(self, owner: object, attribute: str) -> None:
        # The owner's name is not checked, for the app may have put a class of its own there.
        self.name = f"{getattr(owner, '__name__', type(owner).__name__)}.{attribute}"
        if attribute not in _ATTRIBUTES:
            raise LookupError(f"{self.name} must be listed in {__file__} before it is patched")
        self.users = 0
        self._owner, self._attribute = owner, attribute

    def open(self) -> None:
        self.users += 1
        if self not in _in_place and self._can_apply():
            _in_place[self] = None
            self._apply()

    def close(self) -> None:
        self.users -= 1
        # A patch that was closed while this one lay over it can go now too.
        for patch in reversed(tuple(_in_place)):
            if patch.name == self.name and not patch.users and patch._remove():
                _in_place.pop(patch, None)

    def _can_apply(self) -> bool:
        return True

    @abc.abstractmethod
    def _apply(self) -> None:
        """Make the change."""

    @abc.abstractmethod
    def _remove(self) -> bool:
        """Undo the change if that is possible, and return whether it was."""


class MonkeyPatch(Patch):
    """Replaces an attribute, or adds one. `plain` is the original.

    It cannot be removed while other code's patch lies over it.
    """

    def __init__(self, owner: object, name: str, replacement: object) -> None:
        super().__init__(owner, name)
        self.plain: Any = getattr(owner, name, None)
        self._replacement = replacement

    def _apply(self) -> None:
        self.plain = getattr(self._owner, self._attribute, None)
        # This differs from `plain` for a static method, and for an attribute that is inherited.
        self._own = vars(self._owner).get(self._attribute, _ABSENT)
        setattr(self._owner, self._attribute, self._replacement)

    def _remove(self) -> bool:
        if vars(self._owner).get(self._attribute) is not self._replacement:
            return False
        if self._own is _ABSENT:
            delattr(self._owner, self._attribute)
        else:
            setattr(self._owner, self._attribute, self._own)
        return True


class FunctionPatch(MonkeyPatch):
    """Replaces a function, of which `from x import y` may keep the replacement for good."""

    _was_applied = False

    def _can_apply(self) -> bool:
        # A wrapper that has come since may call such a copy, which would then call that wrapper.
        return not self._was_applied or getattr(self._owner, self._attribute) is self.plain

    def _apply(self) -> None:
        self._was_applied = True
        super()._apply()


class ListHook(Patch):
    """Adds a hook to a list such as `sys.path_hooks`."""

    def __init__(self, owner: object, name: str, hook: object, is_first: bool = False) -> None:
        super().__init__(owner, name)
        self._hook, self._is_first = hook, is_first

    def _apply(self) -> None:
        hooks = getattr(self._owner, self._attribute)
        hooks.insert(0 if self._is_first else len(hooks), self._hook)

    def _remove(self) -> bool:
        if self._hook in (hooks := getattr(self._owner, self._attribute)):
            hooks.remove(self._hook)
        return True


class PermanentHook(ListHook):
    """Gives a hook to a function such as `sys.addaudithook`, which never gives it back."""

    def _apply(self) -> None:
        getattr(self._owner, self._attribute)(self._hook)

    def _remove(self) -> bool:
        return False
