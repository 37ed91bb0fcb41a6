"""What the server was asked to do, in a form that travels to its workers."""

import configparser
import os
import random
from dataclasses import dataclass, field
from typing import Any

import uvicorn

from .._errors import StartupError
from .._uvicorn import CONFIG_DEFAULTS
from .log_config import fault_of_ini, read_log_config


@dataclass(frozen=True)
class Settings:
    app: str
    app_dir: str = ""
    workers: int = 1
    reload: bool = False
    refresh: bool = False
    keep_state: bool = False
    fast: bool = False
    libraries_first: bool = False
    libraries_first_except: tuple[str, ...] = ()
    preload: bool = True
    preload_app: bool = False
    debug_token: str | None = field(default=None, repr=False)
    debug_path: str = "/debug/locks"
    readiness_path: str | None = None
    timeout_request: float | None = None
    limit_max_memory: int | None = None
    # Keyword arguments of uvicorn.Config, other than app, workers and reload.
    uvicorn_options: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def shutdown_seconds(self) -> float:
        """The time limit of each lifespan shutdown, with --reload."""
        return self.uvicorn_options["timeout_graceful_shutdown"] or 10.0

    def draw_request_limit(self) -> int | None:
        """Return one worker's request limit: --limit-max-requests plus a random jitter."""
        limit: int | None = self.uvicorn_options["limit_max_requests"]
        if limit is None:
            return None
        # The app may have seeded the common generator alike in every worker.
        jitter = self.uvicorn_options["limit_max_requests_jitter"]
        return limit + random.SystemRandom().randint(0, jitter)

    def uvicorn_config(self, app: Any, **overrides: Any) -> uvicorn.Config:
        """Return a uvicorn Config. Making one also configures this process's logging."""
        # Watching files and loading the environment are our jobs, not uvicorn's.
        options = {
            name: value
            for name, value in self.uvicorn_options.items()
            if name in CONFIG_DEFAULTS and not name.startswith("reload_") and name != "env_file"
        }
        options |= {"workers": 1, **overrides}
        log_config = options.get("log_config")
        if isinstance(log_config, str | os.PathLike):
            source = f"--log-config {os.fspath(log_config)}"
            # uvicorn applies use_colors to a dictionary, but never to a file.
            options |= {"log_config": read_log_config(log_config), "use_colors": None}
        elif isinstance(log_config, configparser.RawConfigParser):
            source = "log_config"
        else:
            return uvicorn.Config(app, **options)
        try:
            return uvicorn.Config(app, **options)
        except Exception as error:
            parsed = options["log_config"]
            fault = None if isinstance(parsed, dict) else fault_of_ini(parsed)
            cause = f" ({error.__cause__})" if error.__cause__ else ""
            fault = fault or f"{type(error).__name__}: {error}{cause}"
            raise StartupError(f"Cannot use {source}: {fault}") from None
