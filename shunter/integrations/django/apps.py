"""What Django finds when INSTALLED_APPS names this package."""

import sys
from typing import Any

from django.apps import AppConfig


class ShunterConfig(AppConfig):  # type: ignore[misc]
    name = "shunter.integrations.django"
    label = "shunter_django"
    verbose_name = "Shunter"

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # Not in ready(), nor by a command of our own: if a later app fails to load, Django forgets
        # all apps and their commands, and the error page is wanted most of all.
        if "runserver" in sys.argv:
            from ._runserver import take_over_runserver

            take_over_runserver()
