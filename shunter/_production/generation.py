"""What workers are forked from: one state of the environment and the installed libraries."""

import contextlib
import logging
import os

from ractor_core import RactorError, Template
from ractor_core._internal_api import worker_template

from .._checkpoints.sharing import Shared
from .._config.env_file import read_env_file
from .._config.settings import Settings
from .._errors import StartupError
from .._libraries import hosting
from .._uvicorn import import_protocols

logger = logging.getLogger("uvicorn.error")


class Generation:
    def __init__(self, settings: Settings, template: Template) -> None:
        self.is_usable = True
        self._settings = settings
        self._template = template
        self._is_checkpoint = False
        self._sources = hosting.Stamps()
        # What the --env-file added when this generation began.
        self._variables: dict[str, str] | None = None

    async def prepare(self) -> None:
        try:
            self._variables = await self._template.arun(_set_up, self._settings, self._variables)
        except RactorError as error:
            cause = error.__cause__
            message = str(cause) if isinstance(cause, StartupError) else f"Cannot start: {error}"
            raise StartupError(message) from None

    def share(self, shared: Shared) -> None:
        self._replace(shared.left.claim(), is_checkpoint=True)
        self._sources.add(shared.sources)

    def template(self) -> tuple[Template, bool]:
        """What to fork the next worker from, and whether that is a checkpoint."""
        if self._sources.changed():  # the worker would have some files of each version
            self._replace(worker_template(), is_checkpoint=False)
            with contextlib.suppress(RactorError):  # its worker does not start, and it is mended
                self._template.run(_set_up, self._settings, self._variables)
        return self._template, self._is_checkpoint

    async def mend(self) -> None:
        """Make the template again if it has died, as it does when memory runs out."""
        if not self.is_usable:
            return
        self.is_usable = False
        try:
            await self._template.arun(os.getpid)
        except RactorError:
            self._replace(worker_template(), is_checkpoint=False)
            await self.prepare()
        finally:
            self.is_usable = True

    def close(self) -> None:
        self._template.close()

    def _replace(self, template: Template, is_checkpoint: bool) -> None:
        self._template.close()
        self._template, self._is_checkpoint = template, is_checkpoint
        self._sources = hosting.Stamps()


def _set_up(settings: Settings, variables: dict[str, str] | None) -> dict[str, str]:
    options = settings.uvicorn_options
    if variables is None:
        variables = read_env_file(options["env_file"]) if options["env_file"] else {}
    os.environ.update(variables)
    import_protocols(options)  # Each worker would import them for itself.
    return variables
