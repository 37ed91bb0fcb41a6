"""What was read, whether it has changed, and when a save is complete."""
