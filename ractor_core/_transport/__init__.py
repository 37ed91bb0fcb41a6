"""Bytes and descriptors between processes. The keeper imports nothing else of the package."""
