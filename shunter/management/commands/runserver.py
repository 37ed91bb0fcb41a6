"""The runserver that Django would have had, with Shunter as its server."""

from django.apps import apps

from ...integrations.django._runserver import take_over_runserver

if apps.is_installed("django.contrib.staticfiles"):
    from django.contrib.staticfiles.management.commands.runserver import Command
else:
    from django.core.management.commands.runserver import Command

__all__ = ["Command"]

take_over_runserver()
