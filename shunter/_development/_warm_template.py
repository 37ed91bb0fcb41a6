"""The template that workers fork from, kept as warm as is safe."""

import asyncio
import contextlib
import gc
import importlib
import itertools
import os
import sys
import warnings
from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from ractor_core import Ractor, RactorError, RemoteError, Template

from .. import _preload
from .._libraries import hosting, path_without_project


def _prepare(search_path: list[str]) -> None:
    # A library that imports one of the project's modules must fail here, and not keep it.
    sys.path[:] = search_path
    from . import _worker  # noqa: F401

    _warm([])


def _warm(libraries: list[hosting.Library]) -> None:
    _preload.preload(libraries)
    if "anyio" in sys.modules:
        # Starlette's first request would import this, and wait for it as long as for a reload.
        with contextlib.suppress(ImportError):
            importlib.import_module("anyio._backends._asyncio")
    gc.unfreeze()  # the search sees no frozen objects, and the next fork freezes them again
    hosting.find_caches()


def _culprits() -> list[str]:
    return _preload.spoiled_by


def _compile(sources: list[str]) -> None:
    # A worker that meets a warning as it compiles shows it.
    with warnings.catch_warnings(action="ignore"):
        for path in sources:
            with contextlib.suppress(OSError, SyntaxError):
                hosting.compile_file(path)


class WarmTemplate:
    def __init__(self, roots: hosting.Roots, app_dir: str, preloads: bool) -> None:
        self._roots = roots
        self._app_dir = os.path.abspath(app_dir)
        self._preloads = preloads
        self._never_preload: set[str] = set()
        # Changes whenever a worker forked earlier would have other libraries than one forked now.
        self.version = 0
        self._errands: set[asyncio.Task[None]] = set()
        self._build()

    def _build(self) -> None:
        self._template = Template()
        self.version += 1
        self._library_files = hosting.Stamps()
        search_path = path_without_project(self._app_dir)
        # A new version of a package has a new name for its metadata.
        self._library_files.add(
            hosting.see_listing(it) for it in search_path if not self._roots.has_folder(it)
        )
        self._run(self._template.arun(_prepare, search_path))

    def rebuild(self, culprit: str | None = None) -> None:
        if culprit is not None:
            self._never_preload.add(culprit)
        self.close()
        self._build()

    def close(self) -> None:
        self._template.close()

    async def ready(self) -> None:
        while self._errands:
            await asyncio.wait(self._errands)

    def fork(self, function: Callable[..., None], *arguments: Any) -> Ractor:
        return Ractor(function, *arguments, name="worker", template=self._template)

    def upgraded_library(self) -> str | None:
        changed = self._library_files.changed()
        return max(changed, key=len) if changed else None

    def learn(self, libraries: list[hosting.Library], files: Iterable[str]) -> None:
        self._library_files.add(map(hosting.see_file, files))
        safe = list(itertools.takewhile(lambda it: it.name not in self._never_preload, libraries))
        if safe and self._preloads:
            self.version += 1
            self._run(self._preload(self._template, safe))

    async def _preload(self, template: Template, libraries: list[hosting.Library]) -> None:
        try:
            await template.arun(_warm, libraries)
        except RemoteError:
            # Some libraries import only once the application has set them up. Starting over now
            # spares the next save the wait.
            culprits = await template.arun(_culprits)
            if culprits and template is self._template:
                files = self._library_files
                self.rebuild(culprits[0])
                self._library_files = files
                self.learn(libraries, ())

    def compile(self, sources: set[str]) -> None:
        """Workers inherit what the template has compiled, and use it if the text is the same."""
        if sources:
            self._run(self._template.arun(_compile, sorted(sources)))

    def _run(self, work: Awaitable[None]) -> None:
        async def run() -> None:
            # A template that has died shows in the next worker, which asks for a new one.
            with contextlib.suppress(RactorError):
                await work

        errand = asyncio.create_task(run())
        self._errands.add(errand)
        errand.add_done_callback(self._errands.discard)
