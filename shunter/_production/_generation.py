"""What workers are forked from: one state of the environment and the installed libraries."""

import logging
import os

from ractor_core import RactorError, Template
from ractor_core._checkpointing import worker_template

from .._checkpoints.sharing import Shared
from .._env_file import load_env_file
from .._errors import StartupError
from .._libraries import hosting
from .._settings import Settings
from .._uvicorn import import_protocols

logger = logging.getLogger("uvicorn.error")


class Generation:
    def __init__(self, settings: Settings, template: Template) -> None:
        self.is_usable = True
        self._settings = settings
        self._fresh = template
        self._checkpoint: Template | None = None
        self._sources = hosting.Stamps()

    async def prepare(self) -> None:
        try:
            await self._fresh.arun(_set_up_template, self._settings)
        except RactorError as error:
            cause = error.__cause__
            message = str(cause) if isinstance(cause, StartupError) else f"Cannot start: {error}"
            raise StartupError(message) from None

    def share(self, shared: Shared) -> None:
        self.stop_sharing()
        self._checkpoint, self._sources = shared.left.claim(), hosting.Stamps()
        self._sources.add(shared.sources)

    def stop_sharing(self) -> None:
        if self._checkpoint is not None:
            self._checkpoint.close()
            self._checkpoint = None

    def template(self) -> tuple[Template, bool]:
        """What to fork the next worker from, and whether that is a checkpoint."""
        if self._sources.changed():  # it would have some files of each version
            self.stop_sharing()
        return self._checkpoint or self._fresh, self._checkpoint is not None

    async def mend(self) -> None:
        """Make the template again if it has died, as it does when memory runs out."""
        if not self.is_usable:
            return
        self.is_usable = False
        self.stop_sharing()
        try:
            await self._fresh.arun(os.getpid)
        except RactorError:
            self._fresh.close()
            self._fresh = worker_template()
            await self.prepare()
        finally:
            self.is_usable = True

    def close(self) -> None:
        self.stop_sharing()
        self._fresh.close()


def _set_up_template(settings: Settings) -> None:
    options = settings.uvicorn_options
    if options["env_file"]:
        load_env_file(options["env_file"])
    import_protocols(options)  # Each worker would import them for itself.
