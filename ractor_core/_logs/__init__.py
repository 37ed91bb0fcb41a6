"""Bringing a ractor's log records to its creator's handlers."""
