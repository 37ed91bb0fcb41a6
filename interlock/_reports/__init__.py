"""Tells who holds and awaits what. Nothing here changes a hold or a wait."""
