"""Carrying a request from uvicorn in the main ractor to the app in a worker, with --reload.

Its ends are a `relay` and a `relayed_call`, and `transport` says what they send each other.
"""
