"""Change these words and save. The next request has them, and an open page refreshes itself."""

HEADLINE = "Save a file. The next request runs it."
