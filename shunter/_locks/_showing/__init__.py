"""Turns reports into text, JSON or a page."""
