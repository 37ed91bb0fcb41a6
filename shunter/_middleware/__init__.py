"""ASGI middleware that the servers put around the app, and the helpers that it shares.

All of it returns what the app returns: anything but None is a mistake, which uvicorn reports.
"""
