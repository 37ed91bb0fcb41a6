"""Makes this process's report. It begins in capture.py."""
