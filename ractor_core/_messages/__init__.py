"""Making a message of a value, by copying or by moving it."""
