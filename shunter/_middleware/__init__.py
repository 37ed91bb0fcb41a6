"""ASGI middleware that the servers put around the app, and the helpers that it shares."""
