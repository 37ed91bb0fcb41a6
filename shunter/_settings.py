"""What the server was asked to do, in a form that travels to its workers."""

from dataclasses import dataclass, field
from typing import Any

import uvicorn


@dataclass(frozen=True)
class Settings:
    app: str
    app_dir: str = ""
    workers: int = 1
    reload: bool = False
    refresh: bool = False
    preload: bool = True
    debug_token: str | None = None
    debug_path: str = "/debug/locks"
    # Keyword arguments of uvicorn.Config, other than app, workers and reload.
    uvicorn_options: dict[str, Any] = field(default_factory=dict)

    def uvicorn_config(self, app: Any, **overrides: Any) -> uvicorn.Config:
        """Making a Config also sets up this process's logging, as uvicorn's options say."""
        return uvicorn.Config(app, **{**self.uvicorn_options, "workers": 1, **overrides})
