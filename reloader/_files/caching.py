"""Whether the application keeps what a request is reading, so that an edit would go unnoticed.

Most files that requests read are read anew each time: exports, logs, uploads, static files. A
reload for one of those would wipe the application's state for nothing.
"""

import contextlib
import enum
import gc
import os
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from types import FrameType, FunctionType
from typing import Any

from .._cpython import LruCache
from .._hooks import Unobserved, identity, module_of

_TEMPLATE_SUFFIXES = (".jinja", ".jinja2", ".j2", ".mako", ".tmpl", ".tpl", ".mustache", ".hbs")
_TRANSLATION_SUFFIXES = (".mo", ".po", ".ftl")
_CONFIGURATION_SUFFIXES = (".env", ".toml", ".ini", ".cfg", ".conf", ".yaml", ".yml")
# The modules that find and read templates or translations for an engine that keeps them.
_LOADERS = {
    "jinja2.loaders", "django.template.loaders.filesystem", "mako.lookup", "chameleon.loader",
    "gettext", "babel.support", "django.utils.translation.trans_real",
}  # fmt: skip
# The methods that fill an engine's cache of templates, by module.
_ENGINES = {
    "jinja2.environment": "Environment._load_template",
    "django.template.loaders.cached": "Loader.get_template",
}
# The methods that look a template up, each with a test of whether the engine will notice a save,
# and with the argument that names the template.
_LOOKUPS: dict[tuple[str, str], tuple[Callable[[Any], object], str]] = {
    ("jinja2.environment", "Environment._load_template"):
        (lambda it: it.auto_reload or it.cache is None, "name"),
    ("mako.lookup", "TemplateLookup.get_template"): (lambda it: it.filesystem_checks, "uri"),
    ("django.template.engine", "Engine.find_template"): (lambda it: True, "name"),
}  # fmt: skip
# The engines' own loaders. Any other may never report that a template is out of date.
_STOCK_READERS = ("jinja2.loaders", "mako.", "django.template.loaders.filesystem")
# These keep a template without checking it again. Jinja does so for what an imported one imports.
_HOLDERS = {
    ("jinja2.environment", "Template._get_default_module"),
    ("jinja2.environment", "Template._get_default_module_async"),
    ("django.template.loaders.cached", "Loader.get_template"),
}


class Kept(enum.Enum):
    """What keeps the content of a file that a request has read."""

    BY_AN_ENGINE = enum.auto()  # which `TemplateEngines.clear` can make forget it
    SOMEWHERE = enum.auto()


def is_usually_kept(path: str) -> bool:
    """Whether its name is that of a template, a translation or a configuration file."""
    name = os.path.basename(path).lower()
    if name.endswith(".json"):
        return "config" in name or "settings" in name
    suffixes = _TEMPLATE_SUFFIXES + _TRANSLATION_SUFFIXES + _CONFIGURATION_SUFFIXES
    return name.endswith(suffixes) or name.startswith(".env")


class CachedFunctions:
    """The functions that functools.cache or lru_cache wraps. The wrapper itself has no frame."""

    def __init__(self) -> None:
        self.wrappers: weakref.WeakSet[Any] = weakref.WeakSet()
        self._code: set[int] = set()
        self._modules_at_last_search = 0

    def note_new_code(self) -> None:
        self._modules_at_last_search = 0

    def code_identities(self) -> set[int]:
        """Return the identities of the cached functions' code, searching again after any import."""
        if self._modules_at_last_search != len(sys.modules):
            self._modules_at_last_search = len(sys.modules)
            self.wrappers.update(it for it in gc.get_referrers(LruCache) if type(it) is LruCache)
            self._code = {
                identity(it.__code__) for each in list(self.wrappers) for it in unwrap(each)
            }
        return self._code


def unwrap(wrapper: object) -> Iterable[FunctionType]:
    """Return the function behind a wrapper, and those behind any decorators below it."""
    found: list[FunctionType] = []
    while type(wrapper := vars(wrapper).get("__wrapped__")) is FunctionType:
        if wrapper in found:
            break
        found.append(wrapper)
    return found


cached_functions = CachedFunctions()


def self_reloading_template(caller: FrameType) -> str | None:
    """Return the name of the template for which `caller` uses a file, if its engine will read it
    again by itself after a save. Return None for any other use."""
    reader = caller.f_back if module_of(caller) == "genericpath" else caller
    if reader is None or not module_of(reader).startswith(_STOCK_READERS):
        return None
    cached, name = cached_functions.code_identities(), None
    for frame in _frames_from(reader):
        code = frame.f_code
        function = module_of(frame), code.co_qualname
        if identity(code) in cached or function in _HOLDERS:
            return None
        if name is None and function in _LOOKUPS:
            notices_a_save, argument = _LOOKUPS[function]
            if not notices_a_save(frame.f_locals["self"]):
                return None
            name = str(frame.f_locals[argument])
    return name


class TemplateEngines:
    """The Jinja environments and Django loaders through which requests have read templates."""

    def __init__(self) -> None:
        self._engines: weakref.WeakSet[Any] = weakref.WeakSet()

    def who_keeps(self, caller: FrameType) -> Kept | None:
        """Judge by the stack what will cache the file that `caller` reads. None if nothing will."""
        cached, verdict = cached_functions.code_identities(), None
        for frame in _frames_from(caller):
            if identity(frame.f_code) in cached:
                return Kept.SOMEWHERE
            module = frame.f_globals.get("__name__")
            if module in _LOADERS:
                verdict = verdict or Kept.SOMEWHERE
            elif module in _ENGINES and frame.f_code.co_qualname == _ENGINES[module]:
                self._engines.add(frame.f_locals["self"])
                verdict = Kept.BY_AN_ENGINE
        return verdict

    def clear(self) -> None:
        with Unobserved():
            for engine in list(self._engines):
                for name in ("cache", "get_template_cache"):  # Jinja's, and Django's
                    with contextlib.suppress(AttributeError):
                        getattr(engine, name).clear()


def _frames_from(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back
