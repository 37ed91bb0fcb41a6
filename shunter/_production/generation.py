"""What workers are forked from: one state of the environment, the libraries and the project."""

import logging
import os

from ractor_core import RactorError, Template
from ractor_core._internal_api import worker_template

from .._app.loop import ImportLoop
from .._checkpoints.sharing import Shared
from .._config.env_file import read_env_file
from .._config.settings import Settings
from .._errors import StartupError
from .._uvicorn import import_protocols
from .snapshot import Snapshot

logger = logging.getLogger("uvicorn.error")


class Generation:
    def __init__(self, settings: Settings, template: Template, import_loop: ImportLoop) -> None:
        self.is_usable = True
        self.import_loop = import_loop
        self.template = template
        self.is_checkpoint = False
        # The project's code, once a worker has started with it.
        self.snapshot: Snapshot | None = None
        self._settings = settings
        # What the --env-file added when this generation began.
        self._variables: dict[str, str] | None = None

    async def prepare(self) -> None:
        try:
            self._variables = await self.template.arun(_set_up, self._settings, self._variables)
        except RactorError as error:
            cause = error.__cause__
            message = str(cause) if isinstance(cause, StartupError) else f"Cannot start: {error}"
            raise StartupError(message) from None

    def share(self, shared: Shared) -> None:
        self._replace(shared.left.claim(), is_checkpoint=True)

    def keep(self, snapshot: Snapshot) -> None:
        if self.snapshot is None:
            self.snapshot = snapshot

    async def recover(self, has_run: bool) -> None:
        """Remove the likely causes of a worker's failure to start.

        The template may have died, as it does when memory runs out. Or, if the worker `has_run`,
        the code may not work with the data files and libraries that have been deployed since.
        """
        if not self.is_usable:
            return
        self.is_usable = False
        try:
            is_outdated = (
                has_run and self.snapshot is not None and self.snapshot.differs_from_disk()
            )
            if is_outdated:
                logger.warning("The next worker imports the project's files as they are now.")
                self.snapshot = None
            if is_outdated or not await self._has_template():
                self._replace(worker_template(), is_checkpoint=False)
                await self.prepare()
        finally:
            self.is_usable = True

    def close(self) -> None:
        self.template.close()

    async def _has_template(self) -> bool:
        try:
            await self.template.arun(os.getpid)
        except RactorError:
            return False
        return True

    def _replace(self, template: Template, is_checkpoint: bool) -> None:
        self.template.close()
        self.template, self.is_checkpoint = template, is_checkpoint


def _set_up(settings: Settings, variables: dict[str, str] | None) -> dict[str, str]:
    options = settings.uvicorn_options
    if variables is None:
        variables = read_env_file(options["env_file"]) if options["env_file"] else {}
    os.environ.update(variables)
    import_protocols(options)  # Each worker would import them for itself.
    return variables
