"""A ractor logs to its creator's handlers, and has its levels and warning filters."""
