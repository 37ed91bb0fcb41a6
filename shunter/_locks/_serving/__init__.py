"""Gets reports to those who want them: over HTTP, from another process, or in the log."""
