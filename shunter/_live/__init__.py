"""An application that is reloaded inside its process: in a worker, or under another server."""

from ._reloading_app import ReloadingApp

__all__ = ["ReloadingApp"]
