"""Reads live frames and what they refer to, while their threads run on.

Nothing here runs the application's code or knows of any lock.
"""
