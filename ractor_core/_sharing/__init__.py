"""Ways to share a value: by freezing it, in an Atomic, or under a lock."""
