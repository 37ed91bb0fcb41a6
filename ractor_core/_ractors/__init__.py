"""Ractors and templates from outside: starting one, what it is given, and asking about it."""
