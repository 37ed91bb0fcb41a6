"""Loading the source of the project, comparing two versions of it, and swapping bodies."""
