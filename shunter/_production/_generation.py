"""A template to fork workers from: one state of the environment and the installed libraries."""

import contextlib
import gc
import importlib
import logging
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from uvicorn.config import HTTP_PROTOCOLS, LIFESPAN, WS_PROTOCOLS

from ractor_core import Port, Ractor, RactorError, Template

from .. import _preload
from .._env_file import load_env_file
from .._errors import StartupError
from .._libraries import path_without_project
from .._settings import Settings

T = TypeVar("T")

logger = logging.getLogger("uvicorn.error")


class Generation:
    def __init__(self, settings: Settings) -> None:
        self.template = Template()
        self.is_usable = True
        self._settings = settings
        self._libraries: list[_preload.Library] = []

    async def prepare(self, *, share_libraries: bool) -> None:
        await self._run(_set_up_template, self._settings)
        if not self._settings.preload:
            return
        if share_libraries and not await self._preload_during_survey():
            await self._rebuild()
        await self._run(_preload_server_modules, self._settings.uvicorn_options)

    async def mend(self) -> None:
        """Make the template again if it has died, as it does when memory runs out."""
        if not self.is_usable:
            return
        self.is_usable = False
        try:
            await self.template.arun(os.getpid)
        except RactorError:
            await self._rebuild()
        finally:
            self.is_usable = True

    def close(self) -> None:
        self.template.close()

    async def _run(self, function: Callable[[T], None], argument: T) -> None:
        try:
            await self.template.arun(function, argument)
        except RactorError as error:
            cause = error.__cause__
            message = str(cause) if isinstance(cause, StartupError) else f"Cannot start: {error}"
            raise StartupError(message) from None

    async def _preload_during_survey(self) -> bool:
        """Learn the libraries from a trial import, and preload each while that import goes on.

        False if the template now holds anything other than exactly the libraries that are safe.
        """
        settings, preloaded, spoiled = self._settings, [], False
        with Port() as found:
            arguments = (settings.app, settings.app_dir, found)
            surveyor = Ractor(_survey, *arguments, name="survey", template=self.template)
            try:
                # The survey is the slower of the two, so this costs no time now.
                await self._run(_preload_server_modules, settings.uvicorn_options)
                while (news := await Ractor.aselect(found, surveyor))[0] is found:
                    preloaded.append(news[1])
                    spoiled = spoiled or not await self._preload(news[1])
                self._libraries = news[1]
            except RactorError:  # The workers meet the same fault, and report it.
                self._libraries = []
            finally:
                surveyor.kill()
        return not spoiled and preloaded == self._libraries

    async def _rebuild(self) -> None:
        while True:
            self.template.close()
            self.template = Template()
            await self._run(_set_up_template, self._settings)
            for index, library in enumerate(self._libraries):
                if not await self._preload(library):
                    # Those that follow may depend on what this one does when it is imported.
                    del self._libraries[index:]
                    break
            else:
                return

    async def _preload(self, library: _preload.Library) -> bool:
        try:
            await self.template.arun(_preload.preload, [library])
        except RactorError as error:
            logger.debug("Cannot preload %s: %s", library.name, error)
            return False
        return True


def _set_up_template(settings: Settings) -> None:
    # A library that imports one of the project's modules must fail here, and not keep it.
    sys.path[:] = path_without_project(settings.app_dir)
    if env_file := settings.uvicorn_options["env_file"]:
        load_env_file(env_file)


def _preload_server_modules(options: Mapping[str, Any]) -> None:
    """What each worker would import for itself, in order to serve."""
    choices: dict[str, Mapping[str, str | None]] = {
        "http": HTTP_PROTOCOLS,
        "ws": WS_PROTOCOLS,
        "lifespan": LIFESPAN,
    }
    names = [table.get(options[option]) for option, table in choices.items()]
    if options["loop"] in ("auto", "uvloop"):
        names.append("uvloop")
    if "anyio" in sys.modules:  # Starlette's first request would load this.
        names.append("anyio._backends._asyncio")
    for name in filter(None, names):
        with contextlib.suppress(ImportError):
            importlib.import_module(name.partition(":")[0])


def _survey(app: str, app_dir: str, found: Port) -> list[_preload.Library]:
    gc.disable()  # The start waits for this import, and the process ends right after it.
    return _preload.survey(app, app_dir, found)
