"""What a value is made of, and whether it can change. Nothing here knows of processes."""
