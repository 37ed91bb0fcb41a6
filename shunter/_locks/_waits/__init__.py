"""Knows the libraries: what a stack waits for, what it holds, and the source's names for both."""
