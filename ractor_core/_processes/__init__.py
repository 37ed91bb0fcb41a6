"""Ractors and templates from inside: what their own processes run."""
