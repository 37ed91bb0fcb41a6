"""Finds what is wrong in a report, and what to do about it. It looks at no live object."""
