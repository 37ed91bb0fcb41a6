"""Change these words and save. The next request has them, and an open page refreshes itself."""


def headline() -> str:
    return "Save a file. The next request runs it."
