"""Reloads changed modules between units of work, as Rails' Reloader does."""

from ._reloader import Reloader

__all__ = ["Reloader"]
