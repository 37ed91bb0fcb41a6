"""Having a value in common: frozen, in an Atomic, or under a lock."""
